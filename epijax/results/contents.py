"""Questions about the variables and dimensions in stored results, for tables and figures.

The results are an xarray dataset. It keeps the *spec*, the tables of the TOML file that produced
it. A *run* is one set of parameter values. The variable `status` says how each run ended, so the
runs lie along the dimensions of `status`. A *label* is the name of a scenario or of a stratum:
"adults".
"""

import json
from typing import Any

import xarray as xr

from epijax.status import Status


def spec_of(data: xr.Dataset) -> dict[str, Any]:
    """Return the tables of the spec that produced these results; empty if none was stored."""
    spec: dict[str, Any] = json.loads(data.attrs.get("spec", "{}"))
    return spec


def holds_labels(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate holds labels, as opposed to numbers or dates."""
    return coordinate.dtype.kind in "OUT"


def label_dimensions(variable: xr.DataArray) -> list[str]:
    """Return the names of a variable's scenario and stratum dimensions, in the variable's order.

    The dimension `parameter`, of R0's elasticities, also has text as its coordinate but is neither.
    """
    return [str(dim) for dim in variable.dims if dim != "parameter" and holds_labels(variable[dim])]


def dates_along(data: xr.Dataset | xr.DataArray, dim: object) -> xr.DataArray | None:
    """Return the coordinate that holds dates along `dim`, or None if there is none."""
    for coordinate in data.coords.values():
        if coordinate.dims == (dim,) and coordinate.dtype.kind == "M":
            return coordinate
    return None


def is_fit_detail(data: xr.Dataset, name: str) -> bool:
    """Return whether a variable holds a fit's posterior draws or its smooth curves.

    These lie along dimensions of their own, so tables and indices leave them out by default.
    """
    inner_dims = set(data[name].dims) - set(data["status"].dims) - set(label_dimensions(data[name]))
    return not inner_dims.isdisjoint(("draw", "curve_time"))


def is_firing_time(data: xr.Dataset, name: str) -> bool:
    """Return whether a variable is the time of an event, in which NaN means that it never fired."""
    return name.endswith("_time") and name.removesuffix("_time") in spec_of(data).get("event", ())


def status_of(data: xr.Dataset, name: str) -> xr.DataArray:
    """Return the status of each run, as it concerns the one variable `name`.

    A run is `undefined` as soon as one of its outputs has no value. For a variable that does have a
    value in that run, and for the time of an event, the run counts as `ok`.
    """
    status = data["status"]
    if not (undefined := status == Status.UNDEFINED).any():
        return status
    # Equilibria lie along `branch`, padded with NaN. Their count shows if the search succeeded.
    is_equilibrium = "branch" in data[name].dims and "endemic_count" in data
    values = data["endemic_count" if is_equilibrium else name]
    has_value = values.notnull().any([dim for dim in values.dims if dim not in status.dims])
    return status.where(~(undefined & (has_value | is_firing_time(data, name))), int(Status.OK))


def format_label(value: object) -> str:
    """Return a label or a coordinate's value as text, with a float to four significant digits."""
    return f"{value:.4g}" if isinstance(value, float) else str(value)
