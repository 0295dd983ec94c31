"""Estimates the free values of one run, with their intervals and the fitted series.

A *run* is one fit's given values: one combination of [grid], [sample] and [scenarios] in the
*spec*, the user's TOML file. A *series* is a fitted column of data, with a *row* for each time. The
*unit box* is the space of the free values, each rescaled to [0, 1] between its bounds. The *kernel*
is the compiled optimiser. One call takes a *round* of steps from several points of the box, and a
`Batcher` makes the calls.

The steps are:

1. Minimise the loss from many starts (`search.py`). If the loss has *kinks*, as when the day of a
   step change is estimated, finish by a pattern search (`kinks.py`).
2. Find the intervals, from the curvature (`uncertainty.py`) or profile likelihoods (`profiles.py`).
3. Solve once more at the estimate, with a tighter tolerance.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from epijax.compile.batcher import Batcher
from epijax.engine.job import Arrays, Runs
from epijax.jobs.fit.curves import Curves
from epijax.jobs.fit.estimate import impossible
from epijax.jobs.fit.estimate.kinks import KinkSearch
from epijax.jobs.fit.estimate.loss_scale import LossScale
from epijax.jobs.fit.estimate.profiles import Profiles, trace_profiles
from epijax.jobs.fit.estimate.search import (
    BoxPoints,
    DescentEnds,
    Held,
    Optimum,
    RoundLengths,
    descend_in_rounds,
    multistart,
)
from epijax.jobs.fit.estimate.uncertainty import ReportedIntervals, report_intervals, wald_intervals
from epijax.jobs.fit.fitting import Fitting, RowFlags, repeat_run
from epijax.jobs.fit.problem import HELD, START, is_least_squares
from epijax.solve.methods import target_tolerance
from epijax.status import Status

_STARTS = 64  # By default.
_STARTS_WITH_CAPUTO_MEMORY = 16  # A model with a fractional derivative is slower to solve.
# The negative binomial's size. Were it much smaller, a poor start would explain all data as noise.
_STARTING_DISPERSION = 10
_PROBED_FOR_KINKS = 4  # How many of the lowest starts go on by the pattern search.
_MOST_SEARCHES = 3  # The search is repeated whenever a profile finds a better fit.


@dataclass(frozen=True)
class Estimate:
    """The best fit of one run. The optimum, intervals and profiles are in the unit box.

    Attributes:
        optimum: The best point, with the ends of all the starts.
        intervals: The 95% confidence interval of each coordinate.
        profiles: The profile likelihoods, or None unless the spec asks for them.
        loss: The loss at the optimum, from the solve with a tighter tolerance.
        aic: Akaike's information criterion.
        starts_agreeing: How many starts ended with as good a loss.
        fitted: The model's value for each row, by series name, each by (time, *strata).
        curves: The smooth curves, by series name, each by (curve time, *strata).
        zero_rows: The positive rows of data at which the fitted model is 0.
    """

    optimum: Optimum
    intervals: ReportedIntervals
    profiles: Profiles | None
    loss: float
    aic: float
    starts_agreeing: int
    fitted: Arrays
    curves: Arrays
    zero_rows: RowFlags


class Estimator:
    """Fits one run at a time. The starts and the compiled kernel are shared by all runs."""

    def __init__(self, fitting: Fitting, curves: Curves) -> None:
        self._fitting, self._curves = fitting, curves
        self._starts, self._scale = _starts(fitting), _loss_scale(fitting)
        self._round_lengths = RoundLengths.for_search(
            fitting.options.iterations, by_optax=fitting.optimiser is not None
        )
        # All of these are one compiled program, with different numbers.
        batcher = partial(
            fitting.batcher,
            "epijax.jobs.fit.kernel:run",
            runs=len(self._starts),
            optimiser=fitting.optimiser,
        )
        self._first_round = self._later_round = batcher(evaluations=self._round_lengths.first)
        if self._round_lengths.later != self._round_lengths.first:
            self._later_round = batcher(evaluations=self._round_lengths.later)
        self._evaluation = batcher()
        self._tight_evaluation = batcher(tight=True)
        self._curve_pieces = [batcher(times=times) for times in curves.pieces()]

    def impossible_rows(self, run: Runs) -> RowFlags:
        """Flag the positive rows of data at which the model is 0, whatever the free values."""
        solve = partial(_call_kernel, self._evaluation, run)
        return impossible.rows_always_zero(self._fitting, solve, self._starts)

    def estimate(self, run: Runs) -> Estimate | Status:
        """Return the best fit of one run, or else the status with which it failed."""
        scale, starts = self._scale, self._starts
        minimise = partial(self._minimise, run)
        for _ in range(_MOST_SEARCHES):
            optimum = multistart(partial(minimise, probed=_PROBED_FOR_KINKS), starts, scale)
            if optimum.status != Status.OK:
                return optimum.status
            wald = wald_intervals(optimum, self._fitting.free.size, scale)
            if not self._fitting.options.profile:
                return self._complete(run, optimum, report_intervals(optimum, wald, scale), None)
            profiles = trace_profiles(minimise, optimum, wald, scale)
            if np.nanmin(profiles.loss) >= optimum.loss - scale.margin(optimum.loss):
                intervals = report_intervals(optimum, profiles.intervals, scale)
                return self._complete(run, optimum, intervals, profiles)
            starts = np.vstack([starts, profiles.best_point])
        return Status.NOT_CONVERGED

    def _minimise(
        self, run: Runs, starts: BoxPoints, held: Held, finalists: int, probed: int | None = None
    ) -> DescentEnds:
        """Descend from each start, and follow the lowest to a minimum.

        Args:
            held: By (start, coordinate), whether the coordinate must stay fixed.
            finalists: How many starts, those with the lowest loss, get more than one round of
                steps.
            probed: If the loss has kinks, how many of the lowest starts go on to the pattern
                search. By default all do.
        """
        fitting = self._fitting
        first_round = partial(_descend, self._first_round, run)
        later_rounds = [
            partial(_descend, self._later_round, run)
        ] * self._round_lengths.later_rounds

        def all_rounds(starts: BoxPoints, held: Held, finalists: int | None = None) -> DescentEnds:
            """Take all the rounds of steps. By default every start is a finalist."""
            finalists = finalists or len(starts)
            return descend_in_rounds(
                first_round, later_rounds, starts, held, finalists, self._scale
            )

        ends = all_rounds(starts, held, finalists)
        if fitting.moves_a_jump.any():
            evaluate = partial(_descend, self._evaluation, run)
            search = KinkSearch(
                evaluate, first_round, all_rounds, fitting.box, fitting.moves_a_jump, self._scale
            )
            search.improve(ends, held, np.argsort(ends.loss, kind="stable")[:probed])
        return ends

    def _complete(
        self, run: Runs, optimum: Optimum, intervals: ReportedIntervals, profiles: Profiles | None
    ) -> Estimate | Status:
        """Solve at the optimum with a tighter tolerance, for the loss and the fitted series.

        If that solve fails, return its status.
        """
        fitting, x = self._fitting, optimum.x[None]
        results = _call_kernel(self._tight_evaluation, run, x)
        if results["status"][0] != Status.OK:
            return Status(int(results["status"][0]))
        loss, trajectories = float(results["loss"][0]), fitting.trajectories_in(results)
        fitted = {
            observed.name: series.predictions(trajectories)[: len(observed.values), ..., 0]
            for observed, series in zip(fitting.observed, fitting.series, strict=True)
        }
        as_good = optimum.loss + self._scale.margin(optimum.loss)
        return Estimate(
            optimum=optimum,
            intervals=intervals,
            profiles=profiles,
            loss=loss,
            aic=self._aic(loss, x),
            starts_agreeing=int(np.sum(optimum.ends.loss <= as_good)),
            fitted=fitted,
            curves=self._curves_at(run, x),
            zero_rows=impossible.rows_zero_at(fitting, trajectories),
        )

    def _curves_at(self, run: Runs, x: BoxPoints) -> Arrays:
        """Return each series' smooth curve at the single point `x`, solved piece by piece."""
        pieces = [
            self._fitting.trajectories_in(_call_kernel(batcher, run, x))
            for batcher in self._curve_pieces
        ]
        # Each piece of times ends with an extra one, the fit's last, which is dropped here.
        joined = {
            name: np.concatenate([piece[name][:-1] for piece in pieces]) for name in pieces[0]
        }
        return {name: curve[..., 0] for name, curve in self._curves.read(joined).items()}

    def _aic(self, loss: float, x: BoxPoints) -> float:
        """Return Akaike's criterion for the `loss` at the single point `x`, without the priors.

        Least squares counts as normal errors with one unknown variance, and gives NaN if the sum of
        squares is 0.
        """
        box, priors = self._fitting.box, self._fitting.priors
        if priors:
            loss -= priors.loss(box, priors.off_the_bounds(box.values(x)))[0]
        if not self._scale.is_least_squares:
            return 2 * loss + 2 * box.size
        if not loss > 0:
            return np.nan
        rows = len(self._fitting.observations.values)
        return rows * (np.log(2 * np.pi * loss / rows) + 1) + 2 * (box.size + 1)


def _starts(fitting: Fitting) -> BoxPoints:
    """Return the optimiser's starting points. Any negative binomial size starts equal in all."""
    setup, options, box = fitting.prepared.setup, fitting.options, fitting.box
    count = options.starts or (_STARTS_WITH_CAPUTO_MEMORY if setup.memory else _STARTS)
    starts = box.starts(count, options.seed, setup.given, fitting.distributions)
    if fitting.has_dispersion:
        starts[:, -1] = box.coordinates(np.full_like(box.low, _STARTING_DISPERSION))[-1]
    return starts


def _loss_scale(fitting: Fitting) -> LossScale:
    """Return the `LossScale`, which converts this fit's loss to standard errors.

    Intervals use Student's t if the noise's variance is estimated from the data too, unless the fit
    has priors or posterior draws. Otherwise the degrees of freedom are infinite.
    """
    setup, observed = fitting.prepared.setup, fitting.observations.values
    least_squares = is_least_squares(fitting.series)
    estimates_spread = least_squares or fitting.has_dispersion or fitting.noise_keys
    is_bayesian = fitting.priors or fitting.options.draws
    freedom = len(observed) - fitting.free.size if estimates_spread and not is_bayesian else np.inf
    rtol = target_tolerance(setup.options, memory=setup.memory)
    mean_square = np.sum(observed**2) / max(len(observed), 1)
    return LossScale(least_squares, freedom, least_variance=rtol**2 * mean_square + 1e-300)


def _call_kernel(
    batcher: Batcher, run: Runs, points: BoxPoints, held: Held | None = None
) -> Arrays:
    """Return the kernel's results for one run, from each of the points."""
    flags = np.zeros(points.shape) if held is None else held.astype(float)
    return batcher(repeat_run(run, {START: points, HELD: flags}))


def _descend(batcher: Batcher, run: Runs, points: BoxPoints, held: Held) -> DescentEnds:
    """Return where one call of the kernel takes each of the points, for one run."""
    return DescentEnds.from_results(_call_kernel(batcher, run, points, held))
