"""From a chunk's runs to compiled calls on blocks of runs, and back."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from operator import itemgetter
from pkgutil import resolve_name
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.compile.compiler import Tuning, bind, while_compiling
from epijax.compile.devices import Device, current_device
from epijax.compile.inputs import Inputs
from epijax.compile.widths import call_shape
from epijax.engine.job import Arrays, Runs
from epijax.pytree import pytree, static
from epijax.status import KEEP_RESULTS, Status, among


@pytree
class Kernel:
    """`function(problem, values, active)` gives `status` and more for a block of runs.

    The values and the results are dicts of arrays, with the runs on the last axis.
    """

    function: str = static()
    problem: object
    tuning: Tuning = static(default=())


@dataclass(frozen=True)
class Stage:
    """A kernel, the statuses of the runs it takes, and its block width on a CPU.

    Attributes:
        run_bytes: The memory that one run needs, its results included.
        result_bytes: The size of those.
    """

    kernel: Kernel
    takes: tuple[Status, ...]
    width: int
    run_bytes: int
    result_bytes: int = 8


@dataclass
class Batcher:
    """Gives each stage the runs that those before it left. Each is compiled on first need.

    The shape of a call does not depend on how many runs there are, so neither does the program.

    Attributes:
        stages: The first takes runs that are NOT_RUN.
        blocks: The most blocks in one compiled call. More hide the call's cost, for quick kernels.
    """

    stages: Sequence[Stage]
    blocks: int = 1
    _bound: dict[tuple[int, jax.Device], Callable[..., dict[str, Array]]] = field(
        default_factory=dict
    )

    def __reduce__(self) -> tuple[Any, ...]:
        return Batcher, (self.stages, self.blocks)

    def __call__(self, runs: Runs, keep: Collection[str] | None = None) -> Arrays:
        """Each run's results, or those to `keep`, with the runs on the first axis."""
        order, inputs, results = _neighbours_together(runs), Inputs.of(runs), Arrays()

        def fill(stage: int, chosen: np.ndarray) -> None:
            shape = self._shape(self.stages[stage])
            size, padding = math.prod(shape), -len(chosen) % math.prod(shape)
            padded = np.append(chosen, np.full(padding, chosen[-1])).reshape(-1, *shape)
            active = (np.arange(padded.size) < len(chosen)).reshape(padded.shape)
            for call, (places, mask) in enumerate(zip(padded, active, strict=True)):
                values = jax.tree.map(itemgetter(places), inputs)
                found = self._program(stage, values, mask)(values, mask)
                found = {name: found[name] for name in ({*keep, "status"} if keep else found)}
                if not results:
                    results.update(_allocate(found, runs.count))
                rows = chosen[call * size :][:size]
                for name, array in found.items():
                    results[name][rows] = np.asarray(array)[: len(rows)]

        fill(0, order)
        for index, stage in enumerate(self.stages[1:], 1):
            if len(left := order[among(results["status"], stage.takes)[order]]):
                fill(index, left)
        return results

    def tuned_first(self, tuning: Tuning) -> "Batcher":
        """With other options for the first stage. The later ones get only the hard runs."""
        first, *others = self.stages
        first = replace(first, kernel=replace(first.kernel, tuning=tuning))
        return Batcher([first, *others], self.blocks)

    def compiling(self, like: Runs) -> AbstractContextManager[None]:
        """Compile the first stage beside whatever is compiled inside. An error waits for a call."""
        device, places = current_device(), np.zeros(self._shape(self.stages[0]), int)

        def compile_first() -> None:
            with Device(device).computing():
                self._program(0, jax.tree.map(itemgetter(places), Inputs.of(like)), places == 0)

        return while_compiling(compile_first)

    def _shape(self, stage: Stage) -> tuple[int, int]:
        return call_shape(
            stage.width,
            platform=current_device().platform,
            most_blocks=self.blocks,
            run_bytes=stage.run_bytes,
            result_bytes=stage.result_bytes,
        )

    def _program(self, stage: int, *like: object) -> Callable[..., dict[str, Array]]:
        if (key := (stage, current_device())) not in self._bound:
            kernel = self.stages[stage].kernel
            self._bound[key] = bind(f"{__name__}:over_blocks", kernel, *like, tuning=kernel.tuning)
        return self._bound[key]


def over_blocks(kernel: Kernel, values: Inputs, active: Array) -> dict[str, Array]:
    """The kernel on several blocks in turn, with the runs first, and NaN for those that failed.

    The `active` runs come first, and the blocks after them are skipped.
    """
    function: Callable[..., dict[str, Array]] = resolve_name(kernel.function)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def one(block: tuple[Inputs, Array]) -> dict[str, Array]:
        own = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), block[0]).by_key()
        results = function(kernel.problem, own, block[1])
        status = results.pop("status").astype(jnp.uint8)
        kept = jnp.isin(status, np.array(KEEP_RESULTS, np.uint8))
        masked = {name: jnp.where(kept, array, jnp.nan) for name, array in results.items()}
        return {name: jnp.moveaxis(a, -1, 0) for name, a in masked.items()} | {"status": status}

    def fill(index: Array, results: dict[str, Array]) -> dict[str, Array]:
        found = one(jax.tree.map(lambda array: array[index], (values, active)))
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0),
            results,
            found,
        )

    first = jax.tree.map(lambda array: array[0], (values, active))
    if len(active) == 1:
        return one(first)
    shapes = jax.eval_shape(one, first)
    blank = jax.tree.map(lambda a: jnp.zeros((len(active), *a.shape), a.dtype), shapes)
    results = lax.fori_loop(0, active[:, 0].sum(), fill, blank)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), results)


def _allocate(like: dict[str, Array], count: int) -> Arrays:
    """Arrays for `count` runs, cut from one buffer: a large one gets huge pages and few faults."""
    sizes = [count * array.nbytes // len(array) for array in like.values()]
    starts = np.cumsum([0, *(-(-size // 64) * 64 for size in sizes)])
    buffer = np.empty(starts[-1], np.uint8)
    return {
        name: np.ndarray((count, *array.shape[1:]), array.dtype, buffer, start)
        for (name, array), start in zip(like.items(), starts, strict=False)
    }


def _neighbours_together(runs: Runs) -> np.ndarray:
    """The runs along a Z-order curve through the ranks of their values.

    A block goes at the pace of its hardest run, and runs that are alike need like steps.
    """
    tables = [array.reshape(runs.count, -1) for array in runs.values.values()]
    columns = [column for table in tables if table.shape[1] <= 62 for column in table.T]
    ranks = [np.unique(column, return_inverse=True) for column in columns]
    ranks = [pair for pair in ranks if len(pair[0]) > 1][:62]
    bits = min(10, 62 // max(len(ranks), 1))
    cells = [(rank << bits) // len(distinct) for distinct, rank in ranks]
    code = np.zeros(runs.count, np.int64)
    for bit in reversed(range(bits)):
        for cell in cells:
            code = (code << 1) | ((cell >> bit) & 1)
    return np.argsort(code, kind="stable")
