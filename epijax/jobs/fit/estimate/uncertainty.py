"""A fit's 95% confidence intervals from the curvature of its loss, and when not to trust them.

Everything here is in the unit box (`../box.py`), where each free value is rescaled to a
*coordinate* with the bounds 0 and 1. The optimiser ran from many starts, and `optimum.ends` says
where each ended. `profiles.py` gives intervals from profile likelihoods, which is slower but more
accurate.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from epijax.jobs.fit.estimate.loss_scale import LossScale
from epijax.jobs.fit.estimate.search import Optimum

_FLAT = 1e-11  # An eigenvalue below this, of the information scaled to a unit diagonal, is a ridge.
# A coordinate is on a ridge if its squared components in the flat eigenvectors sum to more than:
_ON_A_RIDGE = 1e-6
# A good fit is a separate solution if it is this many times as far from the estimate as the
# interval's end on the same side.
_FAR_OUTSIDE = 3


class Caveat(IntEnum):
    """Why an interval is doubtful, stored as `NAME_caveat`. For 2, 3 and 4, the interval is NaN."""

    NONE = 0
    INTERVAL_REACHES_A_BOUND = 1
    AT_LOWER_BOUND = 2
    AT_UPPER_BOUND = 3
    NOT_IDENTIFIED = 4
    PROFILE_CUT_SHORT = 5


class RawIntervals(NamedTuple):
    """An interval for each coordinate, which may reach beyond the box or be infinite.

    Attributes:
        cut_short: By (side, coordinate), whether that end is only as far as a profile could be
            followed, so that the true one may be further out.
    """

    lower: np.ndarray
    upper: np.ndarray
    cut_short: np.ndarray


class ReportedIntervals(NamedTuple):
    """An interval within the box, or NaN, and a `Caveat`, for each coordinate."""

    lower: np.ndarray
    upper: np.ndarray
    caveats: np.ndarray


def wald_intervals(optimum: Optimum, count: int, scale: LossScale) -> RawIntervals:
    """Return the estimate plus and minus its standard error times the critical value.

    The covariance is the inverse of the expected information. A coordinate that takes part in a
    *ridge*, a direction in which the loss has no curvature, gets an infinite interval.

    Args:
        count: How many coordinates get an interval. An estimated negative binomial size, which is
            the last coordinate, gets none.
    """
    information = optimum.information[:count, :count] / scale.unit(optimum.loss)
    norms = np.sqrt(np.diag(information)) + 1e-150
    eigenvalues, eigenvectors = np.linalg.eigh(information / norms / norms[:, None])
    is_flat = eigenvalues < _FLAT
    scaled_variance = (eigenvectors[:, ~is_flat] ** 2 / eigenvalues[~is_flat]).sum(axis=1)
    on_a_ridge = (eigenvectors[:, is_flat] ** 2).sum(axis=1) > _ON_A_RIDGE
    radius = np.where(on_a_ridge, np.inf, scale.critical_value * np.sqrt(scaled_variance) / norms)
    x = optimum.x[:count]
    return RawIntervals(x - radius, x + radius, cut_short=np.zeros((2, count), bool))


def report_intervals(optimum: Optimum, raw: RawIntervals, scale: LossScale) -> ReportedIntervals:
    """Cut the intervals to the box, give each its caveat, and blank those that would mislead.

    Another start may have ended elsewhere, with a fit that the data do not reject. The interval is
    widened to include that end. If the end is far outside the interval, there are separate
    solutions and the value is not identified.
    """
    count = len(raw.lower)
    x, ends = optimum.x[:count], optimum.ends
    fits_well = scale.standard_errors(ends.loss, optimum.loss) <= scale.critical_value
    lowest_end = ends.x[fits_well, :count].min(axis=0, initial=np.inf)
    highest_end = ends.x[fits_well, :count].max(axis=0, initial=-np.inf)
    to_ends = np.array([x - lowest_end, highest_end - x])
    is_far = to_ends > _FAR_OUTSIDE * np.array([x - raw.lower, raw.upper - x]) + 1e-7
    has_other_solution = (is_far & ~raw.cut_short).any(axis=0)
    lower, upper = np.minimum(raw.lower, lowest_end), np.maximum(raw.upper, highest_end)

    says_nothing = ((lower <= 0) & (upper >= 1)) | np.isnan(lower) | np.isnan(upper)
    conditions = {  # The first that holds is given.
        Caveat.NOT_IDENTIFIED: has_other_solution | says_nothing,
        Caveat.AT_LOWER_BOUND: x <= 0,
        Caveat.AT_UPPER_BOUND: x >= 1,
        Caveat.PROFILE_CUT_SHORT: (raw.cut_short & [lower > 0, upper < 1]).any(axis=0),
        Caveat.INTERVAL_REACHES_A_BOUND: (lower <= 0) | (upper >= 1),
    }
    caveats = np.select(list(conditions.values()), list(conditions), Caveat.NONE)
    has_interval = np.isin(
        caveats, [Caveat.NONE, Caveat.INTERVAL_REACHES_A_BOUND, Caveat.PROFILE_CUT_SHORT]
    )
    lower, upper = np.where(has_interval, np.clip([lower, upper], 0, 1), np.nan)
    return ReportedIntervals(lower, upper, caveats)
