"""From a chunk's runs to compiled calls on blocks of runs, and back."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.engine.job import Arrays, Runs
from epijax.engine.runtime import compiler_options, current_device
from epijax.status import Status

Kernel = Callable[[dict[str, Array], Array], dict[str, Array]]
"""`kernel(values, active)` gives `status` and more for a block, with the runs on the last axis."""

_GPU_WIDENING = 128
_CALL_BYTES = 2**21  # What one call returns should still be in cache when it is put in order.
_BLOCK_BYTES = 2**27


class Rung(NamedTuple):
    """A kernel, the statuses of the runs it takes, and its block width on a CPU."""

    kernel: Kernel
    takes: tuple[Status, ...]
    width: int


class Batcher:
    """Takes runs up a ladder of kernels. Each is compiled when a run first needs it.

    Args:
        rungs: The first takes runs that are NOT_RUN.
        most_runs: The most runs a call can bring; blocks are made no wider than that needs.
        run_bytes: The size of one run's results.
        blocks: The most blocks in one compiled call. More hide the call's cost, for quick kernels.
    """

    def __init__(
        self, rungs: Sequence[Rung], *, most_runs: int, run_bytes: int = 8, blocks: int = 1
    ) -> None:
        self._rungs, self._most_runs = tuple(rungs), most_runs
        self._run_bytes, self._blocks = max(run_bytes, 1), blocks
        self._compiled: dict[tuple[int, Any], Any] = {}
        self._locks = [Lock() for _ in self._rungs]

    def __reduce__(self) -> tuple[Any, ...]:
        sizes = {"most_runs": self._most_runs, "run_bytes": self._run_bytes, "blocks": self._blocks}
        return partial(Batcher, **sizes), (self._rungs,)

    def __call__(self, runs: Runs, valid: np.ndarray | bool = True) -> Arrays:
        """Each run's results, with the runs on the first axis. Those not `valid` are INVALID."""
        order, results = _neighbours_together(runs), {}
        active = np.broadcast_to(valid, runs.count)[order]
        self._fill(results, 0, runs, order, active)
        results["status"][order[~active]] = Status.INVALID
        for index, rung in enumerate(self._rungs[1:], 1):
            if len(left := order[np.isin(results["status"][order], rung.takes)]):
                self._fill(results, index, runs, left, np.ones(len(left), bool))
        return results

    def _fill(
        self, results: Arrays, rung: int, runs: Runs, chosen: np.ndarray, active: np.ndarray
    ) -> None:
        shape = self._shape(self._rungs[rung].width)
        size = math.prod(shape)
        padding = (0, -len(chosen) % size)
        padded = np.pad(chosen, padding, mode="edge").reshape(-1, *shape)
        for call, mask in enumerate(np.pad(active, padding).reshape(-1, *shape)):
            values = {key: column[padded[call]] for key, column in runs.values.items()}
            rows = chosen[call * size : (call + 1) * size]
            for name, array in self._compile(rung, values, mask)(values, mask).items():
                if name not in results:
                    results[name] = np.empty((runs.count, *array.shape[1:]), array.dtype)
                results[name][rows] = np.asarray(array)[: len(rows)]

    def _shape(self, width: int) -> tuple[int, int]:
        if width > 1 and current_device().platform != "cpu":
            width *= _GPU_WIDENING
        width = min(width, 1 << (self._most_runs - 1).bit_length())
        width = max(1, min(width, _BLOCK_BYTES // self._run_bytes))
        fitting = _CALL_BYTES // (width * self._run_bytes)
        return max(1, min(self._blocks, fitting, -(-self._most_runs // width))), width

    def _compile(self, rung: int, values: Arrays, mask: np.ndarray) -> Any:
        device = current_device()
        with self._locks[rung]:
            if (rung, device) not in self._compiled:
                function = jax.jit(partial(_over_blocks, self._rungs[rung].kernel))
                lowered = function.lower(*jax.device_put((values, mask), device))
                self._compiled[rung, device] = lowered.compile(compiler_options(device))
            return self._compiled[rung, device]


def _over_blocks(kernel: Kernel, values: dict[str, Array], active: Array) -> dict[str, Array]:
    def one(block: tuple[dict[str, Array], Array]) -> dict[str, Array]:
        results = kernel(*block)
        status = results.pop("status").astype(jnp.uint8)
        ok = status == int(Status.OK)
        masked = {name: jnp.where(ok, array, jnp.nan) for name, array in results.items()}
        return {name: jnp.moveaxis(a, -1, 0) for name, a in masked.items()} | {"status": status}

    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), lax.map(one, (values, active)))


def _neighbours_together(runs: Runs) -> np.ndarray:
    """The runs along a Z-order curve through the ranks of their values.

    A block goes at the pace of its hardest run, and runs that are alike need like steps.
    """
    ranks = [np.unique(column, return_inverse=True) for column in runs.values.values()]
    ranks = [pair for pair in ranks if len(pair[0]) > 1][:62]
    bits = min(10, 62 // max(len(ranks), 1))
    cells = [(rank << bits) // len(distinct) for distinct, rank in ranks]
    code = np.zeros(runs.count, np.int64)
    for bit in reversed(range(bits)):
        for cell in cells:
            code = (code << 1) | ((cell >> bit) & 1)
    return np.argsort(code, kind="stable")
