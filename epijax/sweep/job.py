"""From a spec's [output] to the job that computes it."""

from collections.abc import Sequence

import numpy as np

from epijax.analysis.names import ANALYSES
from epijax.engine.job import Arrays, Job, Runs, distinct
from epijax.errors import InputError, about, require_known
from epijax.model.summaries import summary_names
from epijax.spec.setup import Setup
from epijax.status import Status

_FUZZY_POINTS = 256  # About as many as one round of its search tries.


def build(setup: Setup, times: np.ndarray | None = None) -> Job:
    """`times` stands in for the spec's [time]."""
    model, output, fuzzy = setup.model, setup.spec.output, setup.spec.fuzzy
    trajectories = tuple(dict.fromkeys(output.trajectories if output else model.compartments))
    summaries = tuple(dict.fromkeys(output.summaries if output else ()))
    if not trajectories + summaries:
        raise InputError("output: it lists nothing; add trajectories or summaries, or remove it")
    integrated = summary_names(model)
    with about("output.trajectories"):
        require_known("compartment", trajectories, model.compartments)
    with about("output.summaries"):
        require_known("summary", summaries, [*integrated, *ANALYSES, *model.derived])
    analysed = tuple(name for name in summaries if name not in integrated)
    summaries = tuple(name for name in summaries if name in integrated)

    # The parts are imported late: they load JAX, which a refusal need not wait for.
    parts: list[Job] = []
    most_runs = _FUZZY_POINTS if fuzzy else setup.design.count
    if trajectories or summaries:
        if times is None:
            times = setup.times(needed_for=", ".join(trajectories + summaries))
        from epijax.sweep.integrate import Integration

        parts.append(Integration(setup, times, trajectories, summaries, most_runs))
    if analysed:
        from epijax.sweep.analyse import Analyses

        with about("output.summaries"):
            parts.append(Analyses(setup, analysed, most_runs))
    if not fuzzy:
        return _Together(parts)
    from epijax.sweep.fuzzy import Fuzzy

    return Fuzzy(_Together(parts), fuzzy)


class _Together:
    """A `Job` that does several on the same runs. A run that fails in one is NaN in all."""

    def __init__(self, parts: Sequence[Job]) -> None:
        self._parts = parts
        self.variables = distinct(pair for part in parts for pair in part.variables.items())
        self.coordinates = {name: c for part in parts for name, c in part.coordinates.items()}
        self.chunk_runs = min(part.chunk_runs for part in parts)

    def __call__(self, runs: Runs) -> Arrays:
        results = [part(runs) for part in self._parts]
        status = np.max([result.pop("status") for result in results], axis=0)
        arrays = {name: array for result in results for name, array in result.items()}
        for array in arrays.values():
            array[np.flatnonzero(status != Status.OK)] = np.nan
        return arrays | {"status": status}
