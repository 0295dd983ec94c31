"""Which variables to show, and which kind of picture suits each."""

import json
from collections.abc import Sequence

import xarray as xr

from epijax.engine.design import variable_name
from epijax.errors import InputError, require_known
from epijax.figures.panel import Panel

MOST_PANELS = 9

_SUFFIXES = ("_lower", "_fitted", "_endemic")
_DETAILS = (
    "_upper",
    "_uncontrolled",
    "_costate",
    "_dfe",
    "_stable",
    "bifurcation_a",
    "bifurcation_b",
)


def resolve(data: xr.Dataset, names: Sequence[str]) -> list[str]:
    """A fuzzy, fitted or endemic variable may be named without its suffix."""
    stored = [str(name) for name in data.data_vars]
    stems = {
        name.removesuffix(end): name for end in _SUFFIXES for name in stored if name.endswith(end)
    }
    known = stems | {name: name for name in stored}
    require_known("variable", map(variable_name, names), known, owner="store")
    return [known[variable_name(name)] for name in names]


def default_groups(data: xr.Dataset) -> list[list[str]]:
    """The variables of each panel."""
    names = [str(name) for name in data.data_vars if name != "status"]
    spec, job = json.loads(data.attrs.get("spec", "{}")), data.attrs.get("job")
    listed = [*spec.get("output", {}).get("summaries", ()), *spec.get("initial", ())]
    names.sort(
        key=lambda name: next(
            (i for i, first in enumerate(listed) if name.removesuffix("_lower") == first),
            len(listed),
        )
    )
    if job == "fit":
        return [[name] for name in names if name.endswith("_fitted")]
    varies = data["status"].size > 1
    names = [n for n in names if not n.endswith(_DETAILS) and (varies or data[n].size > 1)]
    paths = [name for name in names if "time" in data[name].dims]
    if job == "control":
        controls = [name for name in map(variable_name, spec["control"]) if name in names]
        return [[name] for name in [*controls, *(name for name in paths if name not in controls)]]
    if not varies and "level" not in data.dims:
        return [
            group for group in (paths, [n for n in names if "parameter" in data[n].dims]) if group
        ]
    scalars = [name for name in names if name not in paths and "branch" not in data[name].dims]
    if "endemic_count" in names and Panel(data, names).grid:
        infected = json.loads(data.attrs["infected"])
        shown = "I" if "I" in infected else infected[0]
        scalars = [
            f"{shown}_endemic",
            *(n for n in scalars if data["status"].squeeze().ndim > 1 or n in listed),
        ]
    return [[name] for name in scalars + paths]


def kind_of(panel: Panel) -> str:
    data, name = panel.data, panel.name
    dims, sample = data[name].dims, json.loads(data.attrs.get("spec", "{}")).get("sample", {})
    if (
        name.endswith(("_fitted", "_observed"))
        and data.attrs.get("job") == "fit"
        and "time" in dims
    ):
        return "fit"
    if "level" in dims:
        return "bands"
    if "branch" in dims:
        return "bifurcation"
    if "parameter" in dims:
        return "sensitivity"
    if "sample" in dims:
        if "time" not in dims and sample.get("method") == "saltelli" and not panel.x:
            return "sensitivity"
        along = panel.x in data.dims if panel.x else "time" in dims or panel.grid
        return "bands" if along else "scatter"
    x, y = panel.axes(name)
    if x is None:
        raise InputError(f"{name} is a single number here, so there is nothing to draw")
    if y is not None and x != "time" and min(data.sizes[x], data.sizes[y]) > 5:
        return "map"
    return "control" if f"{name}_uncontrolled" in data else "lines"
