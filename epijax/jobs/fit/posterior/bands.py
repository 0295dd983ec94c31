"""The 95% bands around a fit's series, from draws of its posterior.

A *series* is a fitted column of data. Its *credible* band is for the model's own value, and is
given on the fine grid of times of `Curves`. Its *predictive* band is for a new observation, so it
includes the noise, and it is given at the times of the data. A *run* is the values that one fit is
given, as by a grid of fits. The *unit box* is the space of the free values, each rescaled to [0, 1]
between its bounds.
"""

from typing import NamedTuple

import numpy as np

from epijax.engine.job import Arrays, Runs
from epijax.jobs.fit.curves import Curves
from epijax.jobs.fit.fitting import Fitting, repeat_run
from epijax.jobs.fit.problem import START, Trajectories
from epijax.probability.noise import Likelihood
from epijax.pytree import pad_to_shared_length
from epijax.status import Status

CENTRAL_95 = (0.025, 0.975)
"""The probabilities at the two ends of a 95% interval."""

_DRAW_LIMITS = (500, 4000)  # The range for how many draws are solved, if that many were taken.
_MOST_VALUES = 2 * 10**7  # Within that range, the most numbers in all the draws' trajectories.


class PosteriorBands(NamedTuple):
    """The bands by series name, each by (lower or upper end, time, *strata).

    Attributes:
        failed_solves: How many of the draws could not be solved. If any, the bands are NaN.
    """

    credible: Arrays
    predictive: Arrays
    failed_solves: int


class BandSolver:
    """Solves the model, without derivatives, at evenly spread draws, and takes their quantiles."""

    def __init__(self, fitting: Fitting, curves: Curves, draws: int) -> None:
        self._fitting, self._curves = fitting, curves
        self._saved_times = np.union1d(fitting.saved_times, curves.saved_times)
        self._solve = fitting.batcher(
            "epijax.jobs.fit.kernel:predict",
            runs=draws,
            differentiated=False,
            times=pad_to_shared_length(self._saved_times),
        )

    def bands(self, run: Runs, draws: np.ndarray, rng: np.random.Generator) -> PosteriorBands:
        """Return the bands of one run, from `draws` in the unit box, by (draw, coordinate)."""
        fitting, x = self._fitting, self._thinned(draws)
        results = self._solve(repeat_run(run, {START: x}))
        trajectories = fitting.trajectories_in(results)

        def trajectories_at(times: np.ndarray) -> Trajectories:
            """Return the trajectories at these `times`, which must be among the saved times."""
            indices = np.searchsorted(self._saved_times, times)
            return {name: trajectory[indices] for name, trajectory in trajectories.items()}

        curves = self._curves.read(trajectories_at(self._curves.saved_times))
        credible = {name: np.quantile(curve, CENTRAL_95, axis=-1) for name, curve in curves.items()}

        at_rows = trajectories_at(fitting.saved_times)
        dispersion = fitting.box.values_within_bounds(x)[:, -1]  # Read only if the fit has one.
        predictive = {}
        for observed, series in zip(fitting.observed, fitting.series, strict=True):
            assert isinstance(series.noise, Likelihood)  # Least squares is refused with draws.
            arguments = series.noise_arguments(at_rows, dispersion)
            simulated = series.noise.sample(rng, series.predictions(at_rows), arguments)
            predictive[observed.name] = np.quantile(
                simulated[: len(observed.values)], CENTRAL_95, axis=-1, method="nearest"
            )
        return PosteriorBands(credible, predictive, int(np.sum(results["status"] != Status.OK)))

    def _thinned(self, draws: np.ndarray) -> np.ndarray:
        """Return evenly spread draws, few enough for their trajectories to fit in memory."""
        values_per_time = sum(series.values[0].size for series in self._fitting.series)
        affordable = _MOST_VALUES // (len(self._saved_times) * values_per_time)
        count = min(len(draws), int(np.clip(affordable, *_DRAW_LIMITS)))
        return draws[np.arange(count) * len(draws) // count]
