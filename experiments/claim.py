"""What a paper prints, beside what is computed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

Stores = Mapping[str, xr.Dataset]


class Claim(NamedTuple):
    what: str
    printed: str
    computed: str
    agrees: bool | None


def number(what: str, printed: str, computed: xr.DataArray, digits: int = 6) -> Claim:
    agrees = abs(float(computed) / float(printed) - 1) < 10.0**-digits
    return Claim(what, printed, f"{float(computed):.{digits + 1}g}", agrees)


def trend(what: str, printed: str, values: ArrayLike) -> Claim:
    series = np.asarray(values, float)
    steps = np.diff(series)
    found = "rises" if (steps > 0).all() else "falls" if (steps < 0).all() else "is not monotone"
    return Claim(what, printed, f"{found}, {series[0]:.3g} to {series[-1]:.3g}", found == printed)
