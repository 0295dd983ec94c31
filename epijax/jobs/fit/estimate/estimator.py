"""The estimate of one run."""

from functools import partial

import numpy as np

from epijax.compile.batcher import Batcher
from epijax.engine.design.design import variable_name
from epijax.engine.job import Arrays, Runs
from epijax.jobs.fit.curves import Curves
from epijax.jobs.fit.estimate import impossible, uncertainty
from epijax.jobs.fit.estimate.kinks import KinkSearch
from epijax.jobs.fit.estimate.loss_scale import LossScale
from epijax.jobs.fit.estimate.search import ROUND, Held, Optimum, Points, converge, multistart
from epijax.jobs.fit.fitting import Fitting, Rows, copies_of
from epijax.jobs.fit.problem import HELD, START
from epijax.solve.methods import tolerance
from epijax.spec.resolve.noise import SQUARES, Impossible
from epijax.status import Status

Results = dict[str, np.ndarray | float]

_PROBED = 4  # The lowest starts, whose ends are probed for kinks.


class Estimator:
    def __init__(self, fitting: Fitting, curves: Curves) -> None:
        self._fitting, self._curves = fitting, curves
        setup, fit, box = fitting.prepared.setup, fitting.options, fitting.box
        count = fit.starts or (16 if setup.memory else 64)
        self._starts = box.starts(count, fit.seed, setup.given, fitting.distributions)
        if fitting.dispersed:  # With much less, a poor start explains everything as noise.
            self._starts[:, -1] = box.coordinates(np.full_like(box.low, 10))[-1]

        observed, squares = fitting.observations.values, fitting.series[0].noise == SQUARES
        freedom: float = len(observed) - len(fitting.free.low)
        if fitting.priors or fit.draws or not (squares or fitting.dispersed or fitting.noise_keys):
            freedom = np.inf
        rtol = tolerance(setup.options, memory=setup.memory)
        size = np.sum(observed**2) / max(len(observed), 1)
        self._scale = LossScale(squares, freedom, rtol**2 * size + 1e-300)

        batcher = partial(fitting.batcher, "epijax.jobs.fit.kernel:run", runs=len(self._starts))
        self._descents, self._checks = batcher(evaluations=ROUND), batcher(tight=True)
        self._evaluations = batcher()
        self._pieces = [batcher(times=times) for times in curves.pieces()]

    def impossible_rows(self, run: Runs) -> Rows:
        """Return the rows that this run's model cannot produce, whatever the free values."""
        evaluate = partial(_from, self._evaluations, run)
        return impossible.rows_always_zero(self._fitting, evaluate, self._starts)

    def __call__(self, run: Runs) -> tuple[Results, Optimum]:
        """The results of one run, or just its `status` if it failed."""
        fit, scale, free = self._fitting.options, self._scale, self._fitting.free
        minimise, starts, count = partial(self._minimise, run), self._starts, len(free.low)

        tables: dict[str, np.ndarray] = {}
        for _ in range(3):
            optimum = multistart(partial(minimise, probed=_PROBED), starts, scale)
            if optimum.status != Status.OK:
                return {"status": optimum.status}, optimum
            intervals = uncertainty.wald(optimum, count, scale)
            if not fit.profile:
                break
            profiles = uncertainty.profile(minimise, optimum, intervals, scale)
            intervals = profiles.intervals
            tables = {"_profile": profiles.loss, "_profile_at": free.exact(profiles.at.T).T}
            if np.nanmin(profiles.loss) >= optimum.loss - scale.margin(optimum.loss):
                break
            starts = np.vstack([starts, profiles.lowest])  # A profile found a better fit.
        else:
            return {"status": Status.NOT_CONVERGED}, optimum

        lower, upper, tables["_caveat"] = uncertainty.judge(optimum, intervals, scale)
        tables[""], tables["_lower"], tables["_upper"] = free.exact(
            np.array([optimum.x[:count], lower, upper])
        )
        results: Results = {
            variable_name(key) + suffix: part
            for suffix, table in tables.items()
            for key, part in free.by_key(table).items()
        }
        agreeing = int(np.sum(optimum.losses <= optimum.loss + scale.margin(optimum.loss)))
        return results | self._at(run, optimum.x[None]) | {"starts_agreeing": agreeing}, optimum

    def _minimise(
        self, run: Runs, starts: Points, held: Held, most: int, probed: int | None = None
    ) -> Arrays:
        """A `Minimise`. If the loss has kinks, the `probed` lowest ends are searched on from."""
        fitting, descend = self._fitting, partial(_from, self._descents, run)

        def settle(starts: Points, held: Held, most: int | None = None) -> Arrays:
            iterations = fitting.options.iterations
            return converge(descend, starts, held, iterations, most or len(starts), self._scale)

        found = settle(starts, held, most)
        if fitting.kinked.any():
            evaluate = partial(_from, self._evaluations, run)
            search = KinkSearch(evaluate, descend, settle, fitting.box, fitting.kinked, self._scale)
            search(found, held, np.argsort(found["loss"], kind="stable")[:probed])
        return found

    def _at(self, run: Runs, x: np.ndarray) -> Results:
        """What is evaluated once more at the estimate."""
        fitting = self._fitting
        check = _from(self._checks, run, x)
        loss, levels = float(check["loss"][0]), fitting.levels(check)
        results: Results = {"loss": loss, "aic": self._aic(loss, x), "status": check["status"][0]}
        if fitting.dispersed:
            results["dispersion"] = fitting.box.exact(x)[0, -1]
        zeros = impossible.rows_zero_at(fitting, levels)
        for own, series, zero in zip(fitting.observed, fitting.series, zeros, strict=True):
            results[f"{own.name}_impossible"] = np.where(zero, Impossible.AT_THE_ESTIMATE, 0)
            results[f"{own.name}_fitted"] = series.means(levels)[: len(own.values), ..., 0]
        pieces = [fitting.levels(_from(piece, run, x)) for piece in self._pieces]
        levels = {name: np.concatenate([piece[name][:-1] for piece in pieces]) for name in levels}
        return results | {f"{n}_curve": own[..., 0] for n, own in self._curves(levels).items()}

    def _aic(self, loss: float, x: np.ndarray) -> float:
        """For least squares, that of normal errors with one unknown variance."""
        box, priors = self._fitting.box, self._fitting.priors
        n, values = len(self._fitting.observations.values), len(box.low)
        if priors:
            loss -= priors.loss(box, priors.inside(box.values(x)))[0]
        if not self._scale.squares:
            return 2 * loss + 2 * values
        return n * (np.log(2 * np.pi * loss / n) + 1) + 2 * (values + 1) if loss > 0 else np.nan


def _from(batcher: Batcher, run: Runs, points: Points, held: Held | None = None) -> Arrays:
    flags = np.zeros(points.shape) if held is None else held.astype(float)
    return batcher(copies_of(run, {START: points, HELD: flags}))
