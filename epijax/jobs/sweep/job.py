"""From a spec's [output] to the job that computes it."""

from collections.abc import Collection, Sequence

import numpy as np

from epijax.engine.job import Arrays, Job, Runs, distinct
from epijax.engine.undefined import mark_undefined, requiring
from epijax.errors import about
from epijax.jobs.preparation import Prepared
from epijax.jobs.sweep.analyses import Analyses
from epijax.jobs.sweep.fuzzy import Fuzzy
from epijax.jobs.sweep.integration import Integration
from epijax.solve.outputs import may_be_undefined
from epijax.status import KEEP_RESULTS, among, worst

_FUZZY_POINTS = 256  # About as many as one round of its search tries.
# Unlike the equilibria themselves, these are NaN only where their analysis has no answer.
_ALWAYS_ANSWERED = ("dfe_exists", "endemic_count")


def build(prepared: Prepared, times: np.ndarray | None = None) -> Job:
    """`times` stands in for the spec's [time]."""
    setup = prepared.setup
    wanted, fuzzy = setup.wanted, setup.spec.fuzzy
    parts: list[Job] = []
    if wanted.integrated:
        if times is None:
            times = setup.times(needed_for=", ".join(output.name for output in wanted.integrated))
        parts.append(Integration(prepared, times, _FUZZY_POINTS if fuzzy else setup.design.count))
    if wanted.analysed:
        with about("output.summaries"):
            parts.append(Analyses(prepared))
    required = {own.name for own in wanted.integrated if may_be_undefined(own, setup.system)}
    job = _Together(parts, required | {*wanted.analysed, *_ALWAYS_ANSWERED})
    return Fuzzy(job, fuzzy) if fuzzy else job


class _Together:
    """A `Job` that does several on the same runs. A run that fails in one is NaN in all.

    A run with NaN in one of the `required` variables is marked `undefined`.
    """

    def __init__(self, parts: Sequence[Job], required: Collection[str]) -> None:
        self._parts = parts
        variables = distinct(pair for part in parts for pair in part.variables.items())
        self.variables = requiring(variables, required)
        self.coordinates = {name: c for part in parts for name, c in part.coordinates.items()}
        self.chunk_runs = min(part.chunk_runs for part in parts)
        self.hints = {status: hint for part in parts for status, hint in part.hints.items()}

    def __call__(self, runs: Runs) -> Arrays:
        results = [part(runs) for part in self._parts]
        status = worst(np.array([result.pop("status") for result in results]))
        arrays = {name: array for result in results for name, array in result.items()}
        failed = np.flatnonzero(~among(status, KEEP_RESULTS))
        for array in arrays.values():
            array[failed] = np.nan
        return mark_undefined(self, arrays | {"status": status})
