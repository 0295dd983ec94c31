"""From a spec's [data], [observe], [free], [prior] and [fit] to the job that fits them."""

from contextlib import nullcontext
from pkgutil import resolve_name
from typing import TYPE_CHECKING

import numpy as np

from epijax.engine.design.design import variable_name
from epijax.engine.job import Arrays, Coordinate, Runs, distinct
from epijax.jobs.fit import variables
from epijax.jobs.fit.curves import Curves
from epijax.jobs.fit.estimate.estimator import Estimator, Results
from epijax.jobs.fit.fitting import Fitting, copies_of
from epijax.jobs.fit.posterior.sampling import CHAINS
from epijax.jobs.preparation import Prepared
from epijax.jobs.sweep.job import build as build_sweep
from epijax.spec.resolve.noise import Impossible
from epijax.status import KEEP_RESULTS, Status, among, worst

if TYPE_CHECKING:
    from epijax.jobs.fit.posterior.posterior import Posterior

_UNCONVERGED = (
    "the optimiser or the chains did not converge. If NAME_rhat is given, it was the chains: the "
    "posterior may have separate modes, or a ridge too narrow to follow; narrow the bounds, add "
    "priors, or fix a value. Otherwise allow more iterations"
)


class FitJob:
    """A `Job`. [time] adds its points to the data's, and [output] is taken at the estimate.

    Its trajectories have all of those times, and its summaries end at any `stop`.
    """

    def __init__(self, prepared: Prepared) -> None:
        setup, observations = prepared.setup, prepared.setup.observations
        assert observations is not None
        fitting, self._free = Fitting(prepared, observations), list(setup.spec.free)
        curves, draws = Curves(fitting), fitting.options.draws
        self._estimate = Estimator(fitting, curves)
        self._fitting, self._curves = fitting, curves
        self._outputs = outputs = (
            build_sweep(prepared, observations.times) if setup.spec.output else None
        )
        self._until_stop = outputs
        stop = setup.spec.time and setup.spec.time.stop
        if outputs and stop and stop < observations.times[-1]:
            self._until_stop = build_sweep(prepared, np.minimum(observations.times, stop))
        self.chunk_runs = (1, 8 if draws else 64)
        self.hints = dict(outputs.hints) if outputs else {}
        asked = outputs.variables if outputs else {}
        self._summaries = {name: own for name, own in asked.items() if "time" not in own.dims}

        named = [*variables.of_estimate(fitting), *asked.items()]
        labels = {**(outputs.coordinates if outputs else {}), **dict(variables.labels(fitting))}
        more = [*variables.observed(fitting)]
        self._posterior: Posterior | None = None
        if draws:
            self._posterior = _posterior_of(fitting, curves)
            self.hints[Status.NOT_CONVERGED] = _UNCONVERGED
            named += variables.of_posterior(fitting, self._summaries)
            sizes = {"chain": CHAINS, "draw": -(-draws // CHAINS)}
            more += [(dim, Coordinate(dim, np.arange(size))) for dim, size in sizes.items()]
        labels |= prepared.labels(variable for _, variable in named)

        smooth = dict(variables.of_curves(fitting))
        axis = {"curve_time": Coordinate("curve_time", curves.times)}
        axis |= variables.dates(fitting, "curve_date", "curve_time", curves.times)
        taken = {*dict(named), *labels, *dict(more), *map(variable_name, setup.varied)}
        if taken.isdisjoint([*smooth, *axis]):  # The user's own names come first.
            named, labels = [*named, *smooth.items()], labels | axis
        named += [pair for pair in variables.of_impossible_rows(fitting) if pair[0] not in taken]
        self.variables, self.coordinates = distinct(named), distinct([*labels.items(), *more])

    def __call__(self, runs: Runs) -> Arrays:
        arrays = {
            name: np.full(
                [runs.count, *(len(self.coordinates[dim].values) for dim in variable.dims)], np.nan
            )
            for name, variable in self.variables.items()
        }
        status = np.zeros(runs.count, np.uint8)
        for index in range(runs.count):
            results = self._fit(runs.take(np.array([index])))
            status[index] = results["status"]
            for name in arrays.keys() & results:
                arrays[name][index] = results[name]
        return arrays | {"status": status}

    def _fit(self, run: Runs) -> Results:
        """A run that failed has only its status, and the chains' diagnostics if it got so far."""
        estimator, posterior = self._estimate, self._posterior
        with posterior.compiling(run) if posterior else nullcontext():
            left_out = estimator.impossible_rows(run)
            if any(rows.any() for rows in left_out):
                fewer = self._fitting.without(left_out)
                estimator = Estimator(fewer, self._curves)
                posterior = posterior and _posterior_of(fewer, self._curves)
            results, optimum = estimator(run)
        if results["status"] == Status.OK:
            for own, rows in zip(self._fitting.observed, left_out, strict=True):
                name = f"{own.name}_impossible"
                results[name] = np.where(rows, Impossible.LEFT_OUT, results[name])
            results |= self._outputs_at(run, results)
        if results["status"] not in KEEP_RESULTS:
            return {"status": results["status"]}
        if not posterior:
            return results
        drawn = posterior(run, optimum)
        if drawn["status"] != Status.OK:
            return drawn
        return results | drawn | {"status": results["status"]} | self._summarise(run, drawn)

    def _outputs_at(self, run: Runs, estimates: Results) -> Results:
        """Return what [output] asks for, with its status."""
        if not (self._outputs and self._until_stop):
            return {}
        values = {key: np.array([estimates[variable_name(key)]]) for key in self._free}
        outputs = self._until_stop(at_estimate := copies_of(run, values))
        paths = self._outputs.variables.keys() - self._summaries.keys()
        if paths and self._until_stop is not self._outputs:
            longer = self._outputs(at_estimate)
            outputs |= {name: longer[name] for name in paths}
            outputs["status"] = worst(np.array([outputs["status"], longer["status"]]))
        return {name: array[0] for name, array in outputs.items()}

    def _summarise(self, run: Runs, drawn: Results) -> Results:
        """The summaries of each draw. Those of a draw that fails are NaN, and it is counted."""
        if not (self._until_stop and self._summaries):
            return {}
        draws = {key: np.asarray(drawn[f"{variable_name(key)}_draws"]) for key in self._free}
        rows = {key: np.moveaxis(a.reshape(*a.shape[:-2], -1), -1, 0) for key, a in draws.items()}
        runs, kept = copies_of(run, rows), [*self._summaries, "status"]
        parts = []
        for start in range(0, runs.count, size := self._until_stop.chunk_runs[0]):
            part = self._until_stop(runs.take(np.arange(runs.count)[start : start + size]))
            parts.append({name: np.moveaxis(part[name], 0, -1).copy() for name in kept})
        found = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in kept}
        failed = np.sum(~among(status := found.pop("status"), KEEP_RESULTS))
        results: Results = {"failed_solves": drawn["failed_solves"] + failed}
        if (status == Status.UNDEFINED).any():
            results["status"] = Status.UNDEFINED
        return results | {
            f"{n}_draws": a.reshape(*a.shape[:-1], CHAINS, -1) for n, a in found.items()
        }


build = FitJob


def _posterior_of(fitting: Fitting, curves: Curves) -> "Posterior":
    """It is imported only here, since its diagnostics take a second to import."""
    kind: type[Posterior] = resolve_name("epijax.jobs.fit.posterior.posterior:Posterior")
    return kind(fitting, curves, fitting.options.draws or 0)
