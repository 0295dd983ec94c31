"""Which variables to show, and which of them may share an axis."""

import json
from collections.abc import Sequence

import xarray as xr

from epijax.engine.design.design import variable_name
from epijax.errors import require_known
from epijax.figures import limits
from epijax.figures.panel import Panel
from epijax.results.contents import is_fit_detail, labelled, spec_of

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


def is_compartment(data: xr.Dataset, name: str) -> bool:
    """Whether it is a compartment's trajectory."""
    return (
        name in spec_of(data).get("initial", ())
        or f"initial_{name}" in data.variables
        or data[name].attrs.get("long_name", "").startswith("compartment ")
    )


def sharing(data: xr.Dataset, names: Sequence[str]) -> list[list[str]]:
    """One run's variables by axis: compartments, controls, costates, and each other alone."""
    controls = [variable_name(key) for key in spec_of(data).get("control", ())]
    groups: dict[object, list[str]] = {}
    for name in names:
        sorts = is_compartment(data, name), name in controls, name.endswith("_costate")
        shares = any(sorts) and not (needs_own_panel(data, name) or labelled(data[name]))
        groups.setdefault((sorts, data[name].dims) if shares else name, []).append(name)
    return list(groups.values())


def needs_own_panel(data: xr.Dataset, name: str) -> bool:
    plain = set(data[name].dims).isdisjoint(("level", "branch", "parameter", "sample"))
    fitted = name.endswith(("_fitted", "_observed")) or is_fit_detail(data, name)
    return not plain or fitted or f"{name}_uncontrolled" in data


def default_groups(data: xr.Dataset) -> list[list[str]]:
    """The variables of each panel."""
    names = [str(name) for name in data.data_vars if name != "status"]
    spec, job = spec_of(data), data.attrs.get("job")
    listed = [*spec.get("output", {}).get("summaries", ()), *spec.get("initial", ())]
    names.sort(
        key=lambda name: next(
            (i for i, first in enumerate(listed) if name.removesuffix("_lower") == first),
            len(listed),
        )
    )
    if job == "fit":
        free = [n for n in map(variable_name, spec.get("free", ())) if n in data]
        by_label = [name for name in free if Panel(data, [name]).labelled(name)]
        return [[name] for name in [*(n for n in names if n.endswith("_fitted")), *by_label]]
    varies = data["status"].size > 1
    names = [n for n in names if not n.endswith(_DETAILS) and (varies or data[n].size > 1)]
    paths = [name for name in names if "time" in data[name].dims]
    if job == "control":
        return [[name] for name in _of_control(data, names, paths)]
    scalars = [name for name in names if name not in paths and "branch" not in data[name].dims]
    if not varies and "level" not in data.dims:
        by_label = [name for name in names if name not in paths and labelled(data[name])]
        others = [name for name in scalars if "parameter" in data[name].dims]
        infected = [f"{name}_endemic" for name in _infected(data)]
        by_label = [n for n in by_label if n in scalars or n in infected]
        return sharing(data, [*paths, *by_label, *others])
    if "endemic_count" in names and (grid := Panel(data, names).grid):
        many = len(grid) > 1 or data.sizes.get("sample", 1) > 1
        scalars = [f"{_infected(data)[0]}_endemic", *(n for n in scalars if many or n in listed)]
    return [[name] for name in scalars + paths]


def _infected(data: xr.Dataset) -> list[str]:
    """The one compartment that stands for the infected, if the model names them."""
    infected: list[str] = json.loads(data.attrs.get("infected", "[]"))
    return ["I"] if "I" in infected else infected[:1]


def _of_control(data: xr.Dataset, names: list[str], paths: list[str]) -> list[str]:
    """The controls, what is limited and at what price, and the other trajectories."""
    controls = [name for name in map(variable_name, spec_of(data)["control"]) if name in names]
    limited = [name for name in limits.trajectories(data) if name in names]
    price = ["objective"] if "violation" in data and "objective" in names else []
    sides = [side for pair in limits.sides(data) for side in pair]
    return list(dict.fromkeys([*controls, *limited, *price, *(n for n in paths if n not in sides)]))
