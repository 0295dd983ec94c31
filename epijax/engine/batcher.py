"""From a chunk's runs to compiled calls on blocks of runs, and back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.engine.cache import compiled
from epijax.engine.job import Arrays, Runs
from epijax.engine.runtime import current_device
from epijax.status import Status

Kernel = Callable[[dict[str, Array], Array], dict[str, Array]]
"""`kernel(values, active)` gives `status` and more for a block, with the runs on the last axis."""

_GPU_WIDENING = 128
_CALL_BYTES = 2**22  # What one call returns should still be in cache when it is put in order.
_BLOCK_BYTES = 2**27


class Rung(NamedTuple):
    """A kernel, the statuses of the runs it takes, and its block width on a CPU."""

    kernel: Kernel
    takes: tuple[Status, ...]
    width: int


@dataclass
class Batcher:
    """Takes runs up a ladder of kernels. Each is compiled when a run first needs it.

    Attributes:
        rungs: The first takes runs that are NOT_RUN.
        recipe: Text that differs whenever the kernels do, under which they are cached.
        most_runs: The most runs a call can bring; blocks are made no wider than that needs.
        run_bytes: The size of one run's results.
        blocks: The most blocks in one compiled call. More hide the call's cost, for quick kernels.
    """

    rungs: Sequence[Rung]
    recipe: str
    most_runs: int
    run_bytes: int = 8
    blocks: int = 1

    def __post_init__(self) -> None:
        self._compiled: dict[tuple[int, Any], Any] = {}
        self._locks = [Lock() for _ in self.rungs]

    def __reduce__(self) -> tuple[Any, ...]:
        return Batcher, tuple(getattr(self, field.name) for field in fields(self))

    def __call__(
        self, runs: Runs, valid: np.ndarray | bool = True, shared: Arrays | None = None
    ) -> Arrays:
        """Each run's results, with the runs on the first axis. Those not `valid` are INVALID.

        The kernels find the `shared` arrays, whole, among their values.
        """
        order, results = _neighbours_together(runs), Arrays()

        def fill(rung: int, chosen: np.ndarray, active: np.ndarray) -> None:
            shape = self._shape(self.rungs[rung].width)
            size, padding = math.prod(shape), (0, -len(chosen) % math.prod(shape))
            padded = np.pad(chosen, padding, mode="edge").reshape(-1, *shape)
            for call, mask in enumerate(np.pad(active, padding).reshape(-1, *shape)):
                values = {key: column[padded[call]] for key, column in runs.values.items()}
                arguments, rows = (values, mask, shared or {}), chosen[call * size :][:size]
                found = self._compile(rung, arguments)(*arguments)
                if not results:
                    results.update(_allocate(found, runs.count))
                for name, array in found.items():
                    results[name][rows] = np.asarray(array)[: len(rows)]

        active = np.broadcast_to(valid, runs.count)[order]
        fill(0, order, active)
        results["status"][order[~active]] = Status.INVALID
        for index, rung in enumerate(self.rungs[1:], 1):
            if len(left := order[np.isin(results["status"][order], rung.takes)]):
                fill(index, left, np.ones(len(left), bool))
        return results

    def _shape(self, width: int) -> tuple[int, int]:
        if width > 1 and current_device().platform != "cpu":
            width *= _GPU_WIDENING
        width = min(width, 1 << (self.most_runs - 1).bit_length())
        width = max(1, min(width, _BLOCK_BYTES // self.run_bytes))
        fitting = (1 << (_CALL_BYTES // (width * self.run_bytes)).bit_length()) // 2
        return max(1, min(self.blocks, fitting, -(-self.most_runs // width))), width

    def _compile(self, rung: int, arguments: tuple[Any, ...]) -> Any:
        device = current_device()

        def lower() -> Any:
            function = jax.jit(partial(_over_blocks, self.rungs[rung].kernel))
            return function.lower(*jax.device_put(arguments, device))

        with self._locks[rung]:
            if (rung, device) not in self._compiled:
                recipe = f"{self.recipe} {rung} {jax.tree.map(np.shape, arguments)}"
                self._compiled[rung, device] = compiled(lower, device, recipe)
            return self._compiled[rung, device]


def _allocate(like: dict[str, Array], count: int) -> Arrays:
    """Arrays for `count` runs, cut from one buffer: a large one gets huge pages and few faults."""
    sizes = [count * array.nbytes // len(array) for array in like.values()]
    starts = np.cumsum([0, *(-(-size // 64) * 64 for size in sizes)])
    buffer = np.empty(starts[-1], np.uint8)
    return {
        name: np.ndarray((count, *array.shape[1:]), array.dtype, buffer, start)
        for (name, array), start in zip(like.items(), starts, strict=False)
    }


def _over_blocks(
    kernel: Kernel, values: dict[str, Array], active: Array, shared: dict[str, Array]
) -> dict[str, Array]:
    def one(block: tuple[dict[str, Array], Array]) -> dict[str, Array]:
        results = kernel(block[0] | shared, block[1])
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
