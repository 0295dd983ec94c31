"""Converts the results of one fit to the arrays that are stored, as `variables.py` declares them.

The *unit box* is the space of the free values, each rescaled to [0, 1] between its bounds. The
results arrive as arrays along the box's *coordinates*. They are stored in the values' own units,
and split by *key*: the name of a free value, such as `beta`. So the lower ends of the intervals
become `beta_lower`, `gamma_lower` and so on. A *caveat* is a code that says why an interval is
doubtful or missing.
"""

from typing import TYPE_CHECKING

import numpy as np

from epijax.engine.design.design import variable_name
from epijax.jobs.fit.box import UnitBox
from epijax.jobs.fit.estimate.estimator import Estimate
from epijax.jobs.fit.estimate.uncertainty import Caveat
from epijax.jobs.fit.fitting import Fitting, RowFlags
from epijax.jobs.fit.problem import DISPERSION
from epijax.jobs.fit.variables import INTERVAL_SIDES
from epijax.spec.resolve.noise import Impossible

if TYPE_CHECKING:
    from epijax.jobs.fit.posterior.posterior import PosteriorSample

StoredValues = dict[str, np.ndarray | float]
"""One run's value of each variable, by its name in the store."""


def estimate_values(fitting: Fitting, estimate: Estimate, left_out: RowFlags) -> StoredValues:
    """Return the estimates, their intervals, the loss and the fitted series, by stored name.

    Args:
        left_out: For each series, flags of the rows of data that were not fitted because they are
            positive where the model is always 0.
    """
    stored: StoredValues = {}
    # These are set first, so that a free value that is named like one of them overwrites it.
    for series, always, at_estimate in zip(
        fitting.observed, left_out, estimate.zero_rows, strict=True
    ):
        stored[f"{series.name}_impossible"] = np.select(
            [always, at_estimate], [Impossible.LEFT_OUT, Impossible.AT_THE_ESTIMATE], Impossible.NO
        )
        stored[f"{series.name}_curve"] = estimate.curves[series.name]
        stored[f"{series.name}_fitted"] = estimate.fitted[series.name]

    free, intervals = fitting.free, estimate.intervals
    stored |= _by_name(fitting.box, "", fitting.box.values_within_bounds(estimate.optimum.x))
    stored |= _by_name(free, "_lower", free.values_within_bounds(intervals.lower))
    stored |= _by_name(free, "_upper", free.values_within_bounds(intervals.upper))
    stored |= _by_name(free, "_caveat", intervals.caveats)
    if profiles := estimate.profiles:
        stored |= _by_name(free, "_profile", profiles.loss)
        stored |= _by_name(free, "_profile_at", free.values_within_bounds(profiles.held_at.T).T)
    return stored | {
        "loss": estimate.loss,
        "aic": estimate.aic,
        "starts_agreeing": estimate.starts_agreeing,
    }


def diagnostic_values(box: UnitBox, sample: "PosteriorSample") -> StoredValues:
    """Return the chains' diagnostics, which are stored whether or not the chains passed."""
    return {
        **_by_name(box, "_rhat", sample.r_hat),
        **_by_name(box, "_ess", sample.effective_size),
        "failed_solves": sample.failed_solves,
        "divergences": sample.divergences,
    }


def posterior_values(box: UnitBox, sample: "PosteriorSample", mode: np.ndarray) -> StoredValues:
    """Return the draws, the bands around the series, and the credible intervals.

    The chains must have passed their checks of convergence. The credible intervals have the same
    names as the confidence intervals, and replace them. The caveats then say only whether the
    estimate `mode`, a point of the box, is on a bound.
    """
    assert sample.bands is not None
    stored: StoredValues = {}
    for index, side in enumerate(INTERVAL_SIDES):
        for name, band in sample.bands.credible.items():
            stored[f"{name}_curve_{side}"] = band[index]
        for name, band in sample.bands.predictive.items():
            stored[f"{name}_predicted_{side}"] = band[index]
        stored |= _by_name(box, f"_{side}", sample.intervals[index])
    caveats = np.select([mode <= 0, mode >= 1], [Caveat.AT_LOWER_BOUND, Caveat.AT_UPPER_BOUND])
    return stored | _by_name(box, "_draws", sample.values) | _by_name(box, "_caveat", caveats)


def _by_name(box: UnitBox, suffix: str, array: np.ndarray) -> StoredValues:
    """Split an array by (coordinate, ...) among the box's keys, named with the `suffix`."""
    return {
        ("dispersion" if key == DISPERSION else variable_name(key)) + suffix: part
        for key, part in box.split_by_key(array).items()
    }
