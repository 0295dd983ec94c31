"""The part of a sweep that solves the model over time: trajectories, peaks, integrals and so on.

A *run* is one set of the model's values, and a *job* maps a *chunk* of runs to named arrays. The
*spec* is the user's input file, which lists the outputs. The function that is compiled is in
`kernel.py`. It is named here in a string, so that a job which finds the compiled program in the
cache need not import the solvers.
"""

import numpy as np

from epijax.dynamics.problem import Problem
from epijax.engine.job import Arrays, Coordinate, Runs
from epijax.jobs.preparation import PreparedSpec, in_precision
from epijax.model.outputs import ALONG_TIME
from epijax.pytree import pad_to_shared_length, pytree, static
from epijax.solve.methods import Method, with_retry_of_grazing_runs
from epijax.solve.outputs import Outputs
from epijax.status import Status


@pytree
class SweepProblem:
    """All that the compiled solve needs, apart from the values in which the runs differ.

    Attributes:
        problem: The model's equations, and the values that all runs share.
        method: The method of integration, with its settings.
        times: The times at which to save, of shape (times,), padded with repeats of the last.
        outputs: The trajectories and summaries to record.
        digits: The number of significant digits to which trajectories are rounded, if any.
    """

    problem: Problem
    method: Method
    times: np.ndarray
    outputs: Outputs = static()
    digits: int | None = static()


class IntegrationJob:
    """The `Job` that computes the outputs that need integration over time.

    Args:
        prepared: The spec, resolved against its model.
        times: The times at which trajectories are saved. The solve ends at the last.
        runs: About how many runs there are to solve. A small number keeps the compiled program from
            being made for many more runs than that.

    Attributes:
        variables: The description and dimensions of each result, by name.
        coordinates: The labels along those dimensions, such as the times.
        chunk_runs: The fewest and the most runs that a chunk should have.
    """

    def __init__(self, prepared: PreparedSpec, times: np.ndarray, runs: int) -> None:
        setup, wanted = prepared.setup, prepared.setup.wanted.integrated
        dtype, strata = setup.options.dtype, setup.system.strata
        self.variables = prepared.variables(wanted, dtype)
        self._trajectories = [output.name for output in wanted if output.kind in ALONG_TIME]
        self.coordinates = {"time": Coordinate("time", times)} if self._trajectories else {}
        self.coordinates |= prepared.labels(self.variables.values())
        self.hints: dict[Status, str] = {}
        # Chunks shrink as a run's cost grows: with the model's size, and with Caputo memory.
        fewest, most = (64, 512) if setup.memory else (1024, 32_768)
        cost = max(1, setup.system.size // 32)
        self.chunk_runs = (max(fewest // cost, 1), max(most // cost, 1))

        problem = in_precision(prepared.problem, dtype)
        # Padding lets specs with nearly the same number of times share one compiled program.
        saved = pad_to_shared_length(times) if self._trajectories else times[-1:]
        numbers_per_output = [
            strata.size(output.quantity.axes)
            * (len(saved) if output.name in self._trajectories else 1)
            for output in wanted
        ]
        self._batcher = prepared.batcher(
            "epijax.jobs.sweep.kernel:solve_block",
            lambda method: SweepProblem(
                problem, method, saved, Outputs(wanted), setup.wanted.digits
            ),
            with_retry_of_grazing_runs(prepared.attempts(len(times)), dtype),
            quantities=[output.quantity for output in wanted],
            results=sum(numbers_per_output),
            runs=runs,
            blocks=1 if setup.memory or cost > 16 else 64,
        )

    def __call__(self, runs: Runs) -> Arrays:
        """Return `status` and each variable for a chunk, with the runs on the first axis."""
        results = self._batcher(runs)
        # Cut off the padded times.
        return results | {
            name: results[name][:, : len(self.coordinates["time"].values)]
            for name in self._trajectories
        }
