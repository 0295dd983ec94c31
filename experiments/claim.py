"""One row of the table in docs/papers.md: what a paper prints, beside what is computed.

Each paper's `claims.py` yields these from the results of its specs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

Stores = Mapping[str, xr.Dataset]
"""The results of a paper's specs, by the stem of each spec's file name."""


class Claim(NamedTuple):
    """A quantity as printed and as computed. `agrees` is None if there is nothing to compare."""

    what: str
    printed: str
    computed: str
    agrees: bool | None


def number(what: str, printed: str, computed: xr.DataArray, digits: int = 6) -> Claim:
    """Return the claim that `computed` is the `printed` number, to a relative 10**-digits."""
    agrees = abs(float(computed) / float(printed) - 1) < 10.0**-digits
    return Claim(what, printed, f"{float(computed):.{digits + 1}g}", agrees)


def trend(what: str, printed: str, values: ArrayLike) -> Claim:
    """Return the claim that `values` strictly rise or fall: `printed` is "rises" or "falls"."""
    series = np.asarray(values, float)
    steps = np.diff(series)
    found = "rises" if (steps > 0).all() else "falls" if (steps < 0).all() else "is not monotone"
    return Claim(what, printed, f"{found}, {series[0]:.3g} to {series[-1]:.3g}", found == printed)


def same_optimum(by_adam: xr.Dataset, by_default: xr.Dataset) -> Claim:
    """Return the claim that Adam's least costs are within 0.01% of the default search's.

    They are compared on the runs that the two have in common.
    """
    difference = float(abs(by_adam.objective / by_default.objective - 1).max(skipna=False))
    computed = f"within {difference:.0e}" if difference else "the same"
    return Claim("least costs by Adam", "(the default search's)", computed, difference < 1e-4)
