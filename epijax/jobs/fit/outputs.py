"""Computes the outputs that the user asks of a fit, at the estimate and at each posterior draw.

The outputs are listed under [output] in the *spec*, the user's TOML file. *Trajectories* are
outputs along time, and *summaries* have no time axis, such as `I_peak` or `r0`. Both come from a
*sweep*: a callable that computes the outputs for given sets of parameter values. A *run* is the
values that one fit is given, as by a grid of fits, and a *free key* names an estimated value, such
as `beta`.
"""

from typing import NamedTuple

import numpy as np

from epijax.engine.job import Arrays, Runs
from epijax.jobs.fit.fitting import repeat_run
from epijax.jobs.preparation import PreparedSpec
from epijax.jobs.sweep.job import build as build_sweep
from epijax.status import Status, worst_status


class SummaryDraws(NamedTuple):
    """The summaries at each draw of a posterior.

    Attributes:
        values: By name, each by (*strata, chain, draw). NaN for a draw that failed.
        statuses: Each draw's status code, in one flat array.
    """

    values: Arrays
    statuses: np.ndarray


class FitOutputs:
    """The sweeps behind a fit's [output].

    Trajectories are given at all the fit's times, but summaries cover only the time up to the
    spec's `time.stop`. If the data go on beyond that, the two kinds need separate sweeps.

    Attributes:
        sweep: The sweep over all the fit's times. Its variables are those of the [output].
        summaries: The variables that are not along time.
    """

    def __init__(self, prepared: PreparedSpec, times: np.ndarray) -> None:
        self.sweep = self._until_stop = build_sweep(prepared, times)
        stop = prepared.setup.spec.time and prepared.setup.spec.time.stop
        if stop and stop < times[-1]:
            self._until_stop = build_sweep(prepared, np.minimum(times, stop))
        self.summaries = {
            name: variable
            for name, variable in self.sweep.variables.items()
            if "time" not in variable.dims
        }

    def at_estimate(self, run: Runs, estimates: Arrays) -> tuple[Arrays, Status]:
        """Return the outputs of one run and their status, given each free key's estimate."""
        at_estimate = repeat_run(run, {key: value[None] for key, value in estimates.items()})
        outputs = self._until_stop(at_estimate)
        status = outputs.pop("status")
        trajectories = self.sweep.variables.keys() - self.summaries.keys()
        if trajectories and self._until_stop is not self.sweep:
            longer = self.sweep(at_estimate)
            outputs |= {name: longer[name] for name in trajectories}
            status = worst_status(np.array([status, longer["status"]]))
        return {name: array[0] for name, array in outputs.items()}, Status(int(status[0]))

    def at_draws(self, run: Runs, draws: Arrays) -> SummaryDraws:
        """Return one run's summaries, given each free key's draws by (*strata, chain, draw)."""
        chains_by_draws = next(iter(draws.values())).shape[-2:]
        draws_first = {
            key: np.moveaxis(array.reshape(*array.shape[:-2], -1), -1, 0)
            for key, array in draws.items()
        }
        runs, chunk_size = repeat_run(run, draws_first), self._until_stop.chunk_runs[0]
        chunks: dict[str, list[np.ndarray]] = {name: [] for name in (*self.summaries, "status")}
        for start in range(0, runs.count, chunk_size):
            results = self._until_stop(runs.take(np.arange(runs.count)[start : start + chunk_size]))
            for name, parts in chunks.items():  # Copied, so that the trajectories can be freed.
                parts.append(np.moveaxis(results[name], 0, -1).copy())
        joined = {name: np.concatenate(parts, axis=-1) for name, parts in chunks.items()}
        statuses = joined.pop("status")
        values = {
            name: array.reshape(*array.shape[:-1], *chains_by_draws)
            for name, array in joined.items()
        }
        return SummaryDraws(values, statuses)
