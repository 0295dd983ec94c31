"""The fit job: from a spec's [data], [observe], [free], [prior] and [fit] to arrays for the store.

The *spec* is the user's TOML file, and the *store* is the dataset of results. A *job* is a callable
from *runs* to named arrays, and a run is one combination of the spec's [grid], [sample] and
[scenarios]. Each run is fitted by itself, in these steps:

1. Leave out *impossible* rows of data, such as a positive count where the model is always 0.
2. Estimate the free values and their intervals (`estimate/`).
3. Compute the spec's [output] at the estimate (`outputs.py`).
4. If draws are asked for, sample the posterior (`posterior/`), and compute *summaries*, outputs
   such as `I_peak`, at each draw.
"""

from contextlib import nullcontext
from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epijax.engine.design.design import variable_name
from epijax.engine.job import Arrays, Coordinate, Runs, Variable, dict_of_distinct_names
from epijax.jobs.fit import stored_values, variables
from epijax.jobs.fit.curves import Curves
from epijax.jobs.fit.estimate.estimator import Estimator
from epijax.jobs.fit.estimate.search import Optimum
from epijax.jobs.fit.fitting import Fitting
from epijax.jobs.fit.outputs import FitOutputs
from epijax.jobs.fit.stored_values import StoredValues
from epijax.jobs.preparation import PreparedSpec
from epijax.status import KEEP_RESULTS, Status, has_status

if TYPE_CHECKING:
    from epijax.jobs.fit.posterior.posterior import PosteriorSampler

_CHUNK_FITS = 64  # The most fits that are saved together. An interruption loses that many.
_CHUNK_POSTERIORS = 8  # The same limit for fits with draws, which take longer.

_NOT_CONVERGED_WITH_DRAWS = (
    "the optimiser or the chains did not converge. If NAME_rhat is given, it was the chains: the "
    "posterior may have separate modes, or a ridge too narrow to follow; narrow the bounds, add "
    "priors, or fix a value. Otherwise allow more iterations"
)


class _RunResult(NamedTuple):
    """How the fit of one run ended, and what to store. Variables without a value stay NaN."""

    status: Status
    values: StoredValues


class FitJob:
    """Fits each run. It implements the protocol `Job` of `engine/job.py`.

    Attributes:
        variables: The description and dimensions of each array that a run stores, by name.
        coordinates: The store's coordinates, and the observed data, which all runs share.
        chunk_runs: The fewest and the most runs that are saved together.
        hints: Advice for the user, by the status with which a run failed.
        fingerprints: The digest of any optax transformation that was given from Python. The store
            keeps the digest, and cannot be resumed with a different transformation.
    """

    def __init__(self, prepared: PreparedSpec) -> None:
        setup, observations = prepared.setup, prepared.setup.observations
        assert observations is not None
        self._fitting = Fitting(prepared, observations)
        self._curves = Curves(self._fitting)
        self._estimator = Estimator(self._fitting, self._curves)
        self._outputs = FitOutputs(prepared, observations.times) if setup.spec.output else None
        self._sampler = _posterior_sampler(self._fitting, self._curves)

        optimiser = self._fitting.optimiser
        self.fingerprints = optimiser.fingerprints if optimiser else {}
        self.chunk_runs = (1, _CHUNK_POSTERIORS if self._sampler else _CHUNK_FITS)
        self.hints = dict(self._outputs.sweep.hints) if self._outputs else {}
        if self._sampler:
            self.hints[Status.NOT_CONVERGED] = _NOT_CONVERGED_WITH_DRAWS
        self.variables, self.coordinates = self._declare_store()

    def __call__(self, runs: Runs) -> Arrays:
        """Fit each run, and return `status` and every variable, with the runs on the first axis."""
        arrays = {}
        for name, variable in self.variables.items():
            sizes = [len(self.coordinates[dim].values) for dim in variable.dims]
            arrays[name] = np.full([runs.count, *sizes], np.nan)
        status = np.zeros(runs.count, np.uint8)
        for index in range(runs.count):
            status[index], values = self._fit(runs.take(np.array([index])))
            for name in arrays.keys() & values:
                arrays[name][index] = values[name]
        return arrays | {"status": status}

    def _declare_store(self) -> tuple[dict[str, Variable], dict[str, Coordinate]]:
        """Return the store's variables and coordinates.

        The smooth fitted curves and the flags of impossible rows are left out if the spec uses one
        of their names for something of its own. Any other clash of names raises an InputError.
        """
        fitting, outputs = self._fitting, self._outputs
        declared = list(variables.estimate_variables(fitting))
        coordinates: dict[str, Coordinate] = {}
        if outputs:
            declared += outputs.sweep.variables.items()
            coordinates |= outputs.sweep.coordinates
        coordinates.update(variables.estimate_coordinates(fitting))
        shared = list(variables.observed_data(fitting))
        if draws := fitting.options.draws:
            declared += variables.posterior_variables(fitting, outputs.summaries if outputs else {})
            shared += variables.posterior_coordinates(draws)
        coordinates |= fitting.prepared.labels(variable for _, variable in declared)

        varied = map(variable_name, fitting.prepared.setup.varied)
        taken = {*dict(declared), *coordinates, *dict(shared), *varied}
        curves = dict(variables.curve_variables(fitting))
        curve_coordinates = dict(variables.curve_coordinates(fitting, self._curves.times))
        if taken.isdisjoint([*curves, *curve_coordinates]):
            declared += curves.items()
            coordinates |= curve_coordinates
        flags = variables.impossible_row_variables(fitting)
        declared += [(name, variable) for name, variable in flags if name not in taken]
        return dict_of_distinct_names(declared), dict_of_distinct_names(
            [*coordinates.items(), *shared]
        )

    def _fit(self, run: Runs) -> _RunResult:
        """Fit one run. A failed run stores nothing, except the diagnostics of any Markov chains."""
        fitting, estimator, sampler = self._fitting, self._estimator, self._sampler
        with sampler.compiling(run) if sampler else nullcontext():
            left_out = estimator.impossible_rows(run)
            if any(flags.any() for flags in left_out):
                fewer_rows = fitting.without_rows(left_out)
                estimator = Estimator(fewer_rows, self._curves)
                sampler = _posterior_sampler(fewer_rows, self._curves)
            estimate = estimator.estimate(run)
        if isinstance(estimate, Status):
            return _RunResult(estimate, {})

        status, values = Status.OK, stored_values.estimate_values(fitting, estimate, left_out)
        if self._outputs:
            free_values = fitting.box.values_within_bounds(estimate.optimum.x)
            outputs, status = self._outputs.at_estimate(run, fitting.free.split_by_key(free_values))
            values |= outputs
        if status not in KEEP_RESULTS:
            return _RunResult(status, {})
        result = _RunResult(status, values)
        return self._add_posterior(result, run, sampler, estimate.optimum) if sampler else result

    def _add_posterior(
        self, estimated: _RunResult, run: Runs, sampler: "PosteriorSampler", optimum: Optimum
    ) -> _RunResult:
        """Sample the posterior, and return the `estimated` result with its variables added.

        A draw whose summaries cannot be solved has NaN for them, and counts among `failed_solves`.
        """
        fitting, sample = self._fitting, sampler.sample(run, optimum)
        diagnostics = stored_values.diagnostic_values(fitting.box, sample)
        if sample.status != Status.OK:
            return _RunResult(sample.status, diagnostics)

        status = estimated.status
        values = estimated.values | stored_values.posterior_values(fitting.box, sample, optimum.x)
        values |= diagnostics
        if self._outputs and self._outputs.summaries:
            summaries = self._outputs.at_draws(run, fitting.free.split_by_key(sample.values))
            values |= {f"{name}_draws": draws for name, draws in summaries.values.items()}
            values["failed_solves"] += np.sum(~has_status(summaries.statuses, KEEP_RESULTS))
            if (summaries.statuses == Status.UNDEFINED).any():
                status = Status.UNDEFINED
        return _RunResult(status, values)


build = FitJob
"""What `jobs/dispatch.py` calls to make the job."""


def _posterior_sampler(fitting: Fitting, curves: Curves) -> "PosteriorSampler | None":
    """Return the fit's sampler, or None if it takes no draws.

    The sampler's module is imported only here, since its diagnostics take a second to import.
    """
    if not fitting.options.draws:
        return None
    sampler: type[PosteriorSampler] = resolve_name(
        "epijax.jobs.fit.posterior.posterior:PosteriorSampler"
    )
    return sampler(fitting, curves, fitting.options.draws)
