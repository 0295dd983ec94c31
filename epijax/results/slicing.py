"""Slices of stored results by the values of their dimensions, as `--at beta=0.3` asks for.

The results are an xarray dataset. A *label* is a coordinate value that is text, such as the name of
a scenario or of an age group.
"""

from collections.abc import Mapping
from datetime import date, datetime

import numpy as np
import xarray as xr

from epijax.engine.design.design import variable_name
from epijax.errors import InputError, require_known
from epijax.results.contents import dates_along, holds_labels

SliceValue = float | str | date
"""Where to slice along a dimension: a number, a label or a date."""


def resolve_dimension(data: xr.Dataset, name: str) -> str:
    """Return the dimension that a user means by `name`, or raise InputError if there is none.

    `name` may be written as in the user's TOML file: `initial.I` stands for `initial_I`. Likewise
    `date` stands for `time`.
    """
    known = {str(dim): str(dim) for dim in data.dims}
    for dim in list(known):
        if (dates := dates_along(data, dim)) is not None:
            known[str(dates.name)] = dim
    require_known("dimension", [variable_name(name)], known, owner="store")
    return known[variable_name(name)]


def slice_at(data: xr.Dataset, at: Mapping[str, SliceValue]) -> xr.Dataset:
    """Return the slice at a given label, or nearest a given number or date, along some dimensions.

    Raises:
        InputError: A dimension or label is unknown, or a value lies outside the stored range.
    """
    positions: dict[str, int] = {}
    for name, value in at.items():
        if (dim := resolve_dimension(data, name)) in positions:
            raise InputError(f"{name}={value}: {dim} is given twice")
        dates, number = dates_along(data, dim), _as_number(value)
        if holds_labels(data[dim]):
            labels = data[dim].values.tolist()
            require_known(dim, [str(value)], labels, owner="store")
            positions[dim] = labels.index(str(value))
        elif dates is not None and (number is None or name == dates.name):
            positions[dim] = _nearest_date(dates.values, name, value)
        elif number is None:
            why = "; this store has no dates, as its spec has no origin" * (dim == "time")
            raise InputError(f"{dim}={value}: expected a number{why}")
        else:
            values = data[dim].values
            low, high = values.min(), values.max()
            # The slack admits an end of the range that was typed with six digits.
            if not low - 1e-5 * abs(low) <= number <= high + 1e-5 * abs(high):
                raise InputError(f"{dim}={value} is outside the store's range, {low:g} to {high:g}")
            positions[dim] = int(abs(values - number).argmin())
    return data.isel(positions)


def iso_dates(dates: np.ndarray) -> np.ndarray:
    """Return dates as ISO 8601 text, with the time of day only if one of them has it."""
    return np.datetime_as_string(dates, "D" if (dates == dates.astype("M8[D]")).all() else "s")


def _as_number(value: SliceValue) -> float | None:
    """Return the value as a float, or None if it does not read as one."""
    try:
        return float(str(value))
    except ValueError:
        return None


def _nearest_date(dates: np.ndarray, name: str, value: SliceValue) -> int:
    """Return the position among `dates` that is nearest `value`. `name` is for error messages."""
    try:
        moment = np.datetime64(datetime.fromisoformat(str(value)).replace(tzinfo=None), "s")
    except ValueError:
        raise InputError(f"{name}={value}: expected a date such as {iso_dates(dates)[0]}") from None
    dates = dates.astype("M8[s]")
    if not dates.min() <= moment <= dates.max():
        first, last = iso_dates(np.array([dates.min(), dates.max()]))
        raise InputError(f"{name}={value} is outside the store's range, {first} to {last}")
    return int(abs(dates - moment).argmin())
