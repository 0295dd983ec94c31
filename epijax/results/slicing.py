"""Taking a slice of a store by the values of its dimensions."""

from collections.abc import Mapping
from datetime import date, datetime

import numpy as np
import xarray as xr

from epijax.engine.design.design import variable_name
from epijax.errors import InputError, require_known
from epijax.results.contents import dates_along, is_text

Place = float | str | date


def dimension(data: xr.Dataset, name: str) -> str:
    """`date` is another name for `time`."""
    known = {str(dim): str(dim) for dim in data.dims}
    known |= {str(c.name): dim for dim in known if (c := dates_along(data, dim)) is not None}
    require_known("dimension", [variable_name(name)], known, owner="store")
    return known[variable_name(name)]


def take(data: xr.Dataset, at: Mapping[str, Place]) -> xr.Dataset:
    """The slice at each label, or nearest each value, which must lie within the store's range."""
    places: dict[str, int] = {}
    for name, value in at.items():
        if (dim := dimension(data, name)) in places:
            raise InputError(f"{name}={value}: {dim} is given twice")
        dates, number = dates_along(data, dim), _number(value)
        if is_text(data[dim]):
            require_known(dim, [str(value)], labels := data[dim].values.tolist(), owner="store")
            places[dim] = labels.index(str(value))
        elif dates is not None and (number is None or name == dates.name):
            places[dim] = _nearest_date(dates.values, name, value)
        elif number is None:
            why = "; this store has no dates, as its spec has no origin" * (dim == "time")
            raise InputError(f"{dim}={value}: expected a number{why}")
        else:
            values = data[dim].values
            low, high = values.min(), values.max()
            if not low - 1e-5 * abs(low) <= number <= high + 1e-5 * abs(high):
                raise InputError(f"{dim}={value} is outside the store's range, {low:g} to {high:g}")
            places[dim] = int(abs(values - number).argmin())
    return data.isel(places)


def iso(dates: np.ndarray) -> np.ndarray:
    """With the time of day only if one of them has it."""
    return np.datetime_as_string(dates, "D" if (dates == dates.astype("M8[D]")).all() else "s")


def _number(value: Place) -> float | None:
    try:
        return float(str(value))
    except ValueError:
        return None


def _nearest_date(dates: np.ndarray, name: str, value: Place) -> int:
    try:
        moment = np.datetime64(datetime.fromisoformat(str(value)).replace(tzinfo=None), "s")
    except ValueError:
        raise InputError(f"{name}={value}: expected a date such as {iso(dates)[0]}") from None
    dates = dates.astype("M8[s]")
    if not dates.min() <= moment <= dates.max():
        first, last = iso(np.array([dates.min(), dates.max()]))
        raise InputError(f"{name}={value} is outside the store's range, {first} to {last}")
    return int(abs(dates - moment).argmin())
