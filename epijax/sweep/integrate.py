"""Trajectories and summaries of the continuous solution, for a chunk of runs."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.engine.batcher import Batcher, Rung
from epijax.engine.job import Arrays, Coordinate, Runs, Variable
from epijax.model.scenario import Scenario
from epijax.model.summaries import summary_names
from epijax.solve.ladder import ladder
from epijax.solve.method import Method
from epijax.solve.outputs import Outputs
from epijax.spec.setup import Setup

_BLOCK_VALUES = 768  # In a block's state, so that a step's stages stay in the nearest cache.


class Integration:
    """A `Job`."""

    def __init__(
        self,
        setup: Setup,
        times: np.ndarray,
        trajectories: tuple[str, ...],
        summaries: tuple[str, ...],
        most_runs: int,
    ) -> None:
        dtype, meanings = setup.options.dtype, summary_names(setup.model)
        self.variables = {
            **{name: Variable(f"compartment {name}", ("time",), dtype) for name in trajectories},
            **{name: Variable(meanings[name], (), dtype) for name in summaries},
        }
        self.coordinates = {"time": Coordinate("time", times)} if trajectories else {}
        times = times.astype(dtype)
        self.chunk_runs = (64, 512) if setup.memory else (1024, 32_768)
        self._scenario = setup.scenario
        outputs = Outputs(setup.model, trajectories, summaries)
        widest = max(16, 2 ** (_BLOCK_VALUES // len(setup.model.compartments)).bit_length() // 2)
        kernel = partial(_kernel, setup.scenario, outputs, times)
        self._batcher = Batcher(
            [
                Rung(partial(kernel, method), takes, min(width, widest))
                for method, takes, width in ladder(setup.options, memory=setup.memory)
            ],
            recipe=f"integrate {setup.digest}",
            most_runs=most_runs,
            run_bytes=times.itemsize * (len(times) * len(trajectories) + len(summaries)),
            blocks=1 if setup.memory else 16,
        )

    def __call__(self, runs: Runs) -> Arrays:
        return self._batcher(runs, self._scenario.valid(runs.values, np))


def _kernel(
    scenario: Scenario,
    outputs: Outputs,
    times: np.ndarray,
    method: Method,
    values: dict[str, Array],
    active: Array,
) -> dict[str, Array]:
    from epijax.solve.block import Block  # See `solve.methods` for why this waits.

    block = Block.of(scenario, values, len(active), times.dtype)
    outcome = method(block, jnp.asarray(times), outputs.request(), active)
    return outputs.read(outcome) | {"status": outcome.status}
