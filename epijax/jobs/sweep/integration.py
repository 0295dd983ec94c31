"""Trajectories and summaries of the continuous solution, for a chunk of runs."""

import numpy as np

from epijax.dynamics.problem import Problem
from epijax.engine.job import Arrays, Coordinate, Runs
from epijax.jobs.preparation import Prepared, in_precision
from epijax.model.outputs import ALONG_TIME
from epijax.pytree import padded, pytree, static
from epijax.solve.methods import Method, refining_grazes
from epijax.solve.outputs import Outputs
from epijax.status import Status


@pytree
class Sweep:
    """`times` ends with the last of them repeated. Trajectories are rounded to `digits`."""

    problem: Problem
    method: Method
    times: np.ndarray
    outputs: Outputs = static()
    digits: int | None = static()


class Integration:
    """A `Job`."""

    def __init__(self, prepared: Prepared, times: np.ndarray, runs: int) -> None:
        setup, wanted = prepared.setup, prepared.setup.wanted.integrated
        dtype, strata = setup.options.dtype, setup.system.strata
        self.variables = prepared.variables(wanted, dtype)
        self._paths = [output.name for output in wanted if output.kind in ALONG_TIME]
        self.coordinates = {"time": Coordinate("time", times)} if self._paths else {}
        self.coordinates |= prepared.labels(self.variables.values())
        self.hints: dict[Status, str] = {}
        fewest, most = (64, 512) if setup.memory else (1024, 32_768)
        slower = max(1, setup.system.size // 32)
        self.chunk_runs = (max(fewest // slower, 1), max(most // slower, 1))

        problem = in_precision(prepared.problem, dtype)
        saved = padded(times) if self._paths else times[-1:]
        sizes = [
            strata.size(o.quantity.axes) * (len(saved) if o.name in self._paths else 1)
            for o in wanted
        ]
        self._batcher = prepared.batcher(
            "epijax.jobs.sweep.kernel:run",
            lambda method: Sweep(problem, method, saved, Outputs(wanted), setup.wanted.digits),
            refining_grazes(prepared.attempts(len(times)), dtype),
            quantities=[output.quantity for output in wanted],
            results=sum(sizes),
            runs=runs,
            blocks=1 if setup.memory or slower > 16 else 64,
        )

    def __call__(self, runs: Runs) -> Arrays:
        results = self._batcher(runs)
        return results | {
            name: results[name][:, : len(self.coordinates["time"].values)] for name in self._paths
        }
