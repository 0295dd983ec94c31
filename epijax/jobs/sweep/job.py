"""Building the job of a sweep from a spec's [output].

A *job* maps a chunk of runs, each one set of the model's values, to named arrays. A sweep's has up
to two parts, one that solves the model over time and one that analyses it. If the spec has [fuzzy]
inputs, a further job wraps them.
"""

from collections.abc import Collection, Sequence

import numpy as np

from epijax.engine.job import Arrays, Job, Runs, dict_of_distinct_names
from epijax.engine.undefined import mark_undefined, with_required
from epijax.errors import about
from epijax.jobs.preparation import PreparedSpec
from epijax.jobs.sweep.analyses import AnalysisJob
from epijax.jobs.sweep.fuzzy import FuzzyJob
from epijax.jobs.sweep.integration import IntegrationJob
from epijax.solve.outputs import may_be_undefined
from epijax.status import KEEP_RESULTS, has_status, worst_status

_FUZZY_POINTS = 256  # About how many runs one round of the search in fuzzy cuts tries.
# Unlike the equilibria themselves, these are NaN only where their analysis has no answer.
_ALWAYS_ANSWERED = ("dfe_exists", "endemic_count")


def build(prepared: PreparedSpec, times: np.ndarray | None = None) -> Job:
    """Return the job that computes a spec's outputs, at `times` if given or else at its [time]."""
    setup = prepared.setup
    wanted, fuzzy = setup.wanted, setup.spec.fuzzy
    parts: list[Job] = []
    if wanted.integrated:
        if times is None:
            times = setup.times(needed_for=", ".join(output.name for output in wanted.integrated))
        parts.append(
            IntegrationJob(prepared, times, _FUZZY_POINTS if fuzzy else setup.design.count)
        )
    if wanted.analysed:
        with about("output.summaries"):
            parts.append(AnalysisJob(prepared))
    required = {
        output.name for output in wanted.integrated if may_be_undefined(output, setup.system)
    }
    job = _CombinedJob(parts, required | {*wanted.analysed, *_ALWAYS_ANSWERED})
    return FuzzyJob(job, fuzzy) if fuzzy else job


class _CombinedJob:
    """The `Job` that does several jobs on the same runs. A run that fails in one is NaN in all.

    A run with NaN in one of the `required` variables is marked `undefined`.
    """

    def __init__(self, parts: Sequence[Job], required: Collection[str]) -> None:
        self._parts = parts
        variables = dict_of_distinct_names(
            pair for part in parts for pair in part.variables.items()
        )
        self.variables = with_required(variables, required)
        self.coordinates = {name: c for part in parts for name, c in part.coordinates.items()}
        self.chunk_runs = min(part.chunk_runs for part in parts)
        self.hints = {status: hint for part in parts for status, hint in part.hints.items()}

    def __call__(self, runs: Runs) -> Arrays:
        """Return the results of all the parts for a chunk, with each run's worst status."""
        results = [part(runs) for part in self._parts]
        status = worst_status(np.array([result.pop("status") for result in results]))
        arrays = {name: array for result in results for name, array in result.items()}
        failed = np.flatnonzero(~has_status(status, KEEP_RESULTS))
        for array in arrays.values():
            array[failed] = np.nan
        return mark_undefined(self, arrays | {"status": status})
