"""Turns the records of one run's fit into the values of the variables that `variables.py` declares.

The records are in coordinates of the unit box (`box.py`). The store has each free key under its own
name, in its own units and with its strata.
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
    """Return the values of the estimate's variables, the curves and the flags of impossible rows.

    Args:
        left_out: The rows that were not fitted, since the model can never produce them.
    """
    stored: StoredValues = {}
    # These come first: if a free value has one of their names, it takes that name's place.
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
    """Return the draws and bands of chains that passed, with intervals to replace the estimate's.

    The caveats say only whether the `mode`, a point of the box, is on a bound.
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
