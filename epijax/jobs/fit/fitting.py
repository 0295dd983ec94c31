"""What a fit's estimate, curves and draws share: its free values, its series and its kernels."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from epijax.compile.batcher import Batcher
from epijax.compile.compiler import FOR_SLOPES
from epijax.engine.job import Arrays, Runs
from epijax.errors import InputError, about
from epijax.jobs.fit.box import Box
from epijax.jobs.fit.priors import TINY, Priors
from epijax.jobs.fit.problem import DISPERSION, FitProblem, Levels, PaddedSeries, saved_times
from epijax.jobs.preparation import Prepared
from epijax.model.system import reached
from epijax.pytree import padded
from epijax.spec.resolve import noise
from epijax.spec.resolve.observations import Observations, ObservedSeries
from epijax.spec.resolve.priors import bounds_of, priors_of
from epijax.spec.schema.fit import FitTable

MAX_COORDINATES = 200
_WIDTH = 16

_DISPERSION_BOUNDS = (1e-3, 1e8)

Rows = tuple[np.ndarray, ...]
"""For each series, a flag by (time, *strata)."""


class Fitting:
    """A fit's spec, made ready for its kernels.

    Attributes:
        free: The values under [free]. `box` has any shared dispersion after them.
        observed: The series, with the numbers in their formulas among the problem's values.
        noise_keys: The free keys that a noise's argument is computed from.
        kinked: Whether each coordinate of the `box` moves a jump, which puts kinks in the loss.
    """

    def __init__(self, prepared: Prepared, observations: Observations) -> None:
        self.prepared, self.observations = prepared, observations
        setup, series = prepared.setup, observations.series
        spec, instance = setup.spec, setup.instance
        self.options, self.distributions = spec.fit or FitTable(), priors_of(spec)

        bounds = bounds_of(spec, self.distributions)
        shapes = {key: instance.shape(key) for key in bounds}
        self.dispersed = any(o.noise == "negative_binomial" and not o.argument for o in series)
        self.free = Box.of(bounds, shapes)
        self.box = Box.of(
            bounds | ({DISPERSION: _DISPERSION_BOUNDS} if self.dispersed else {}), shapes
        )
        self.priors = Priors.of(self.distributions, self.box) if self.distributions else None
        self._check_count()

        read: list[str] = []
        for column, own in zip(spec.observe, series, strict=True):
            if own.argument:
                with about(f"observe.{column}"):
                    cut = {key: np.array(ends) for key, ends in bounds.items()}
                    noise.check_argument(own.argument, instance, {**setup.spans, **cut})
                read += own.argument.names
        self.noise_keys = instance.sources(reached(read, prepared.equations.needs), bounds)

        given = [f for own in series for f in (own.quantity, own.argument) if f]
        self._problem, self._formulas = prepared.problem.reading(given)
        movers = prepared.keys_moving_jumps(self._problem, self._formulas)
        self.kinked = self.box.flat(dict.fromkeys(movers, 1), 0) > 0
        formulas = iter(self._formulas)
        self.observed = tuple(
            replace(own, quantity=next(formulas), argument=own.argument and next(formulas))
            for own in series
        )
        self.saved = saved_times(series)
        self.series = series_of(self.observed, self.saved)

    def without(self, rows: Rows) -> Self:
        """Return this fit with some of its rows missing. It needs no new programs."""

        def blanked(series: Sequence[ObservedSeries]) -> tuple[ObservedSeries, ...]:
            pairs = zip(series, rows, strict=True)
            return tuple(
                replace(own, values=np.where(out, np.nan, own.values)) for own, out in pairs
            )

        fewer = copy(self)
        fewer.observations = replace(self.observations, series=blanked(self.observations.series))
        fewer.observed = blanked(self.observed)
        fewer.series = series_of(fewer.observed, self.saved)
        return fewer

    def batcher(
        self,
        function: str,
        *,
        runs: int,
        evaluations: int = 1,
        slopes: bool = True,
        tight: bool = False,
        times: np.ndarray | None = None,
    ) -> Batcher:
        """A kernel that takes a `FitProblem`. Given other `times`, it has no data to fit."""
        box, series = self.box, self.series
        if times is None:
            times = padded(self.saved)
        else:
            series = tuple(replace(own, values=np.nan * own.values) for own in series)
        noisy = box.flat(dict.fromkeys(self.noise_keys, 1), 0) > 0
        least = np.where(noisy & (box.low == 0), TINY, box.low)
        copies = 1 + slopes * len(self.free.low)
        rows = sum(len(own.outputs) * own.values[0].size for own in series)
        return self.prepared.batcher(
            function,
            lambda method: FitProblem(
                self._problem, method, box, least, self.priors, series, times, evaluations
            ),
            self.prepared.attempts(len(self.saved), differentiated=True, tight=tight),
            quantities=self._formulas,
            results=4 * copies * rows * len(times),
            copies=copies,
            widest=_WIDTH if slopes else 64,
            runs=runs,
            tuning=FOR_SLOPES if slopes else (),
        )

    def levels(self, results: Arrays) -> Levels:
        """Those among a `Batcher`'s results."""
        names = [output.name for own in self.series for output in own.outputs]
        return {name: np.moveaxis(results[name], 0, -1) for name in names}

    def _check_count(self) -> None:
        values, observations = len(self.free.low), len(self.observations.values)
        if values > MAX_COORDINATES:
            raise InputError(
                f"free: there are {values:,} values to fit; the limit is {MAX_COORDINATES}"
            )
        if observations < values and not (self.priors or self.options.draws):
            raise InputError(
                f"free: {observations} observations are too few to fit {values} values"
            )


def series_of(observed: Sequence[ObservedSeries], saved: np.ndarray) -> tuple[PaddedSeries, ...]:
    return tuple(PaddedSeries.of(own, index, saved) for index, own in enumerate(observed))


def copies_of(run: Runs, own: Arrays) -> Runs:
    """One run, once for each row of these further values."""
    count = len(next(iter(own.values())))
    return Runs(count, {**run.take(np.zeros(count, int)).values, **own})
