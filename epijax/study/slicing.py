"""Taking a slice of a store by the values of its dimensions."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from epijax.engine.design import variable_name
from epijax.errors import InputError, require_known


def dimension(data: xr.Dataset, name: str) -> str:
    require_known(
        "dimension", [variable_name(name)], [str(dim) for dim in data.dims], owner="store"
    )
    return variable_name(name)


def take(data: xr.Dataset, at: Mapping[str, float | str]) -> xr.Dataset:
    """The slice nearest each value, which must lie within its dimension's range."""
    places = {}
    for name, value in at.items():
        dim = dimension(data, name)
        labels = data[dim].values if dim in data.coords else np.array([0, data.sizes[dim] - 1])
        if labels.dtype.kind not in "fiu":
            require_known(dim, [str(value)], labels.tolist(), owner="store")
            places[dim] = labels.tolist().index(value)
            continue
        try:
            number = float(value)
        except ValueError:
            raise InputError(f"{dim}={value}: expected a number") from None
        low, high = labels.min(), labels.max()
        if not low - 1e-5 * abs(low) <= number <= high + 1e-5 * abs(high):
            raise InputError(f"{dim}={value} is outside the store's range, {low:g} to {high:g}")
        places[dim] = int(abs(labels - number).argmin()) if dim in data.coords else round(number)
    return data.isel(places)
