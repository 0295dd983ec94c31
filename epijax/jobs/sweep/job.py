"""Building the job of a sweep from the [output] table of a *spec*, the user's input file.

A *run* is one set of the model's values, and a *job* maps a *chunk* of runs to named arrays. A
sweep's job has up to two *parts*, which are jobs themselves. One integrates the model over time,
for an output such as the peak of I. The other analyses the model, for R0 or the equilibria. If the
spec has [fuzzy] inputs, a further job wraps the parts and gives bounds on their results.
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
# A NaN in these variables makes a run `undefined`. A NaN in an equilibrium itself, such as
# `I_endemic`, does not: it may only mean that there is no such equilibrium.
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

    A run with NaN in one of the `required` variables gets the status `undefined`. That is no
    failure, and the run's other results are kept.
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
