"""Prepares a fit for its compiled code. The estimate, the curves and the draws all start here.

The *spec* is the user's TOML file. Its [free] lists the *keys* to estimate, such as `beta`, and its
[observe] the *series*: the columns of data, with a *row* for each time. A noise model's *argument*
is its sd or size. The *dispersion* is a negative binomial size that is estimated with the keys and
shared by the series that give no size. A *run* is one combination of the spec's [grid], [sample]
and [scenarios], with a fit of its own.

The *unit box* (`box.py`) has a *coordinate* in [0, 1] for each number to estimate. A *kernel* is a
compiled function that integrates the model at several points of the box at once. A `Batcher` calls
a kernel for any number of points, and retries hard points, such as stiff ones, with another solver.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from epijax.compile import widths
from epijax.compile.batcher import Batcher
from epijax.compile.compiler import FOR_DERIVATIVES
from epijax.engine.job import Arrays, Runs
from epijax.errors import InputError, about
from epijax.jobs.fit.box import UnitBox
from epijax.jobs.fit.priors import JUST_ABOVE_ZERO, Priors
from epijax.jobs.fit.problem import DISPERSION, FitProblem, Trajectories, pad_series, saved_times
from epijax.jobs.preparation import PreparedSpec
from epijax.model.system import with_dependencies
from epijax.optimise.optimiser import Optimiser
from epijax.pytree import pad_to_shared_length
from epijax.solve.methods import Method
from epijax.spec.resolve.noise import require_valid_argument
from epijax.spec.resolve.observations import Observations, ObservedSeries
from epijax.spec.resolve.priors import bounds_within_priors, read_priors
from epijax.spec.schema.fit import FitTable

MAX_COORDINATES = 200
"""The most numbers in one fit, counting each stratum of a free value separately."""

RowFlags = tuple[np.ndarray, ...]
"""For each series, a flag for each row of data, by (time, *strata)."""


class Fitting:
    """A fit's free values, priors and series, checked and laid out for its kernels.

    Attributes:
        prepared: The spec, checked against its model and converted to JAX's form.
        observations: All the series as they were read, on one axis of time.
        options: The spec's [fit], or its defaults.
        optimiser: The spec's choice from optax, or None for Levenberg-Marquardt.
        distributions: The prior of each free key that has one.
        priors: The same priors as the kernels take them, or None if there are none.
        free: The box of the values under [free].
        box: The box that is searched: `free`, and then the dispersion if the fit has one.
        has_dispersion: Whether the fit estimates a dispersion.
        noise_keys: The free keys from which a noise's argument is computed.
        moves_a_jump: Whether each coordinate of the `box` moves a jump in the model, such as the
            day of a step change. That puts kinks in the loss.
        observed: The series. Each literal in their formulas, such as the 0.3 of `0.3*I`, has become
            a traced value, so that editing it causes no recompilation.
        series: The `observed` series as the kernels take them.
        saved_times: The times at which the series need the model's state.
    """

    def __init__(self, prepared: PreparedSpec, observations: Observations) -> None:
        self.prepared, self.observations = prepared, observations
        spec, instance = prepared.setup.spec, prepared.setup.instance
        self.options = spec.fit or FitTable()
        self.distributions = read_priors(spec)

        bounds = bounds_within_priors(spec, self.distributions)
        shapes = {key: instance.shape(key) for key in bounds}
        dispersion_bounds = {}
        for series in observations.series:
            if series.noise.shared_argument_bounds and not series.argument:
                dispersion_bounds[DISPERSION] = series.noise.shared_argument_bounds
        self.has_dispersion = bool(dispersion_bounds)
        self.free = UnitBox.from_bounds(bounds, shapes)
        self.box = UnitBox.from_bounds(bounds | dispersion_bounds, shapes)
        self.priors = Priors.in_box(self.distributions, self.box) if self.distributions else None
        self._require_fittable_count()
        self._require_valid_noise_arguments(bounds)
        with about("fit.optimiser"):
            self.optimiser = Optimiser.chosen(
                self.options.optimiser, self.options.learning_rate, self.box.size
            )

        arguments = [series.argument for series in observations.series if series.argument]
        names_read = [name for argument in arguments for name in argument.names]
        self.noise_keys = instance.sources(
            with_dependencies(names_read, prepared.equations.needs), bounds
        )

        formulas = [
            formula
            for series in observations.series
            for formula in (series.quantity, series.argument)
            if formula
        ]
        self._problem, self._formulas = prepared.problem.with_numbers_of(formulas)
        jump_keys = prepared.keys_moving_jumps(self._problem, self._formulas)
        self.moves_a_jump = self.box.belongs_to(jump_keys)
        rewritten = iter(self._formulas)
        self.observed = tuple(
            replace(series, quantity=next(rewritten), argument=series.argument and next(rewritten))
            for series in observations.series
        )
        self.saved_times = saved_times(observations.series)
        self.series = pad_series(self.observed, self.saved_times)

    def without_rows(self, left_out: RowFlags) -> Self:
        """Return a copy with the flagged rows of data set to NaN. This causes no recompilation."""

        def blanked(all_series: Sequence[ObservedSeries]) -> tuple[ObservedSeries, ...]:
            """Return the series with NaN in the rows that are left out."""
            return tuple(
                replace(series, values=np.where(flags, np.nan, series.values))
                for series, flags in zip(all_series, left_out, strict=True)
            )

        fewer = copy(self)
        fewer.observations = replace(self.observations, series=blanked(self.observations.series))
        fewer.observed = blanked(self.observed)
        fewer.series = pad_series(fewer.observed, self.saved_times)
        return fewer

    def batcher(
        self,
        kernel: str,
        *,
        runs: int,
        evaluations: int = 1,
        optimiser: Optimiser | None = None,
        differentiated: bool = True,
        tight: bool = False,
        times: np.ndarray | None = None,
    ) -> Batcher:
        """Return a batcher for a kernel that takes this fit's `FitProblem`.

        Args:
            kernel: The kernel's name, as `module:function`.
            runs: How many points of the box may be solved at once.
            evaluations: The most evaluations of the loss in one call.
            optimiser: The fit's `optimiser`, for the kernel that minimises the loss. Other kernels
                leave it None, so that a change of optimiser does not recompile them.
            differentiated: Whether the kernel also takes the derivative in each free value.
            tight: Whether to solve with tighter tolerances than the spec's.
            times: Times to record in place of the saved times. The data then count as missing, so
                only the trajectories have a meaning.
        """
        box, all_series = self.box, self.series
        if times is None:
            times = pad_to_shared_length(self.saved_times)
        else:
            all_series = tuple(replace(one, values=np.nan * one.values) for one in all_series)
        must_be_positive = box.belongs_to(self.noise_keys) & (box.low == 0)
        lowest = np.where(must_be_positive, JUST_ABOVE_ZERO, box.low)

        def problem_for(method: Method) -> FitProblem:
            """Return the kernel's first argument, for one method of integration."""
            return FitProblem(
                problem=self._problem,
                method=method,
                box=box,
                lowest=lowest,
                priors=self.priors,
                series=all_series,
                times=times,
                evaluations=evaluations,
                optimiser=optimiser,
            )

        copies = 1 + differentiated * self.free.size  # The solve, and a tangent for each value.
        recorded = sum(len(series.outputs) * series.values[0].size for series in all_series)
        return self.prepared.batcher(
            kernel,
            problem_for,
            self.prepared.attempts(len(self.saved_times), differentiated=True, tight=tight),
            quantities=self._formulas,
            results=4 * copies * recorded * len(times),
            copies=copies,
            widest=widths.fit_width(differentiated=differentiated),
            runs=runs,
            tuning=FOR_DERIVATIVES if differentiated else (),
        )

    def trajectories_in(self, results: Arrays) -> Trajectories:
        """Pick the series' trajectories from a batcher's results, by (time, *strata, point)."""
        names = [output.name for series in self.series for output in series.outputs]
        return {name: np.moveaxis(results[name], 0, -1) for name in names}

    def _require_fittable_count(self) -> None:
        """Raise an InputError if there are too many numbers to estimate.

        They may outnumber the observations only in a Bayesian fit, which has priors or draws.
        """
        values, observations = self.free.size, len(self.observations.values)
        if values > MAX_COORDINATES:
            raise InputError(
                f"free: there are {values:,} values to fit; the limit is {MAX_COORDINATES}"
            )
        if observations < values and not (self.priors or self.options.draws):
            raise InputError(
                f"free: {observations} observations are too few to fit {values} values"
            )

    def _require_valid_noise_arguments(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        """Raise an InputError if an sd or size is plainly invalid within the free keys' bounds."""
        setup = self.prepared.setup
        spans = {**setup.spans, **{key: np.array(ends) for key, ends in bounds.items()}}
        for column, series in zip(setup.spec.observe, self.observations.series, strict=True):
            if series.argument:
                with about(f"observe.{column}"):
                    require_valid_argument(series.noise, series.argument, setup.instance, spans)


def repeat_run(run: Runs, varying: Arrays) -> Runs:
    """Return copies of a single run that differ only in the values under `varying`.

    For example, `{"beta": np.array([0.1, 0.2])}` gives two copies, with those values of beta.
    """
    count = len(next(iter(varying.values())))
    return Runs(count, {**run.take(np.zeros(count, int)).values, **varying})
