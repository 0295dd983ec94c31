"""What a store's dimensions and variables are."""

import json
from typing import Any

import xarray as xr

from epijax.status import Status


def spec_of(data: xr.Dataset) -> dict[str, Any]:
    spec: dict[str, Any] = json.loads(data.attrs.get("spec", "{}"))
    return spec


def is_text(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind in "OUT"


def labelled(variable: xr.DataArray) -> list[str]:
    """Its scenarios and strata, in its own order."""
    return [str(dim) for dim in variable.dims if dim != "parameter" and is_text(variable[dim])]


def dates_along(data: xr.Dataset | xr.DataArray, dim: object) -> xr.DataArray | None:
    return next((c for c in data.coords.values() if c.dims == (dim,) and c.dtype.kind == "M"), None)


def is_fit_detail(data: xr.Dataset, name: str) -> bool:
    """Draws and smooth curves, which lie along dimensions of their own."""
    own = set(data[name].dims) - set(data["status"].dims) - set(labelled(data[name]))
    return not own.isdisjoint(("draw", "curve_time"))


def is_firing_time(data: xr.Dataset, name: str) -> bool:
    """Whether NaN means that an event never fired."""
    return name.endswith("_time") and name.removesuffix("_time") in spec_of(data).get("event", ())


def status_of(data: xr.Dataset, name: str) -> xr.DataArray:
    """How each run ended for one variable: another's undefined analysis does not harm it."""
    status = data["status"]
    if not (undefined := status == Status.UNDEFINED).any():
        return status
    witness = data[
        "endemic_count" if "branch" in data[name].dims and "endemic_count" in data else name
    ]
    stands = witness.notnull().any([dim for dim in witness.dims if dim not in status.dims])
    return status.where(~(undefined & (stands | is_firing_time(data, name))), int(Status.OK))


def text(value: object) -> str:
    """A label, or a coordinate's value."""
    return f"{value:.4g}" if isinstance(value, float) else str(value)
