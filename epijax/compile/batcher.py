"""Running a compiled function over any number of runs, and retrying the runs that it fails on.

A *run* is one set of parameter values, and a *block* is a fixed number of runs, its *width*, that
are computed side by side. A *kernel* is a JAX function that computes one block. The kernel gives
each run a *status* code that says how it ended. Each job hands its runs to a `Batcher`, which sorts
them so that similar runs share a block, pads the last block, calls the compiled kernel, and puts
the results back in the order of the runs.
"""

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

from epijax.compile.compiler import XlaOptions, compile_kernel, while_compiling
from epijax.compile.devices import Device, current_device
from epijax.compile.inputs import KernelInputs
from epijax.compile.widths import CallShape, call_shape
from epijax.engine.job import Arrays, Runs
from epijax.pytree import pytree, static
from epijax.status import KEEP_RESULTS, RunCode, has_status

_ALIGNMENT = 64  # Bytes. Each array of results starts at a multiple of this in their one buffer.
_CODE_BITS = 62  # The length of a run's position on the Z-order curve, which must fit in an int64.
_MOST_BITS_PER_VALUE = 10  # The curve tells apart at most 1,024 ranks of any one parameter.

_Program = Callable[..., dict[str, Array]]


@pytree
class Kernel:
    """A function that computes one block of runs, with the problem that all those runs share.

    Attributes:
        function: The name, as "module:function", of `function(problem, values, active)`. `values`
            holds what differs between the runs, and `active` is false for runs that only pad the
            block. The function returns `status` and its other results. Values and results are dicts
            of arrays with the runs on the last axis.
        problem: A pytree. Its structure is compiled in, and its numbers are arguments.
        tuning: XLA options for this kernel.
    """

    function: str = static()
    problem: object
    tuning: XlaOptions = static(default=())


@dataclass(frozen=True)
class BatcherStage:
    """One pass of a `Batcher`: a kernel, and which runs it is for.

    Attributes:
        kernel: What to compute for each block.
        takes: The statuses that this stage retries: it gets the runs that earlier stages left with
            one of them. Ignored for the first stage, which gets every run.
        width: The number of runs in a block on a CPU; see `compile/widths.py`.
        run_bytes: The memory that one run needs, its results included.
        result_bytes: The size of one run's results.
    """

    kernel: Kernel
    takes: tuple[RunCode, ...]
    width: int
    run_bytes: int
    result_bytes: int = 8


@dataclass
class Batcher:
    """Computes all runs with its first stage, and gives later stages only the runs that need them.

    For example, an explicit solver goes first, and an implicit one retries the runs marked stiff. A
    stage is compiled when a run first needs it. Calls are padded to a fixed shape, so one compiled
    program serves any number of runs.

    Attributes:
        stages: The kernels to try, in order. All must return the same names and shapes.
        blocks: The most blocks in one compiled call. For a quick kernel, more blocks spread the
            overhead of a call.
    """

    stages: Sequence[BatcherStage]
    blocks: int = 1
    _programs: dict[tuple[int, jax.Device], _Program] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the compiled programs, which belong to this process's devices."""
        return Batcher, (self.stages, self.blocks)

    def __call__(self, runs: Runs, keep: Collection[str] | None = None) -> Arrays:
        """Return each run's results, with the runs on the first axis and NaN where one failed.

        Args:
            runs: The runs to compute.
            keep: The results to return besides `status`. By default, all of them.
        """
        order, inputs, results = (
            _similar_runs_together(runs),
            KernelInputs.from_runs(runs),
            Arrays(),
        )

        def compute(stage: int, chosen: np.ndarray) -> None:
            """Write into `results` what this stage gives for the runs at the indices `chosen`."""
            shape = self._call_shape(self.stages[stage])
            runs_per_call = math.prod(shape)
            padding = np.full(-len(chosen) % runs_per_call, chosen[-1])
            calls = np.append(chosen, padding).reshape(-1, *shape)
            is_active = (np.arange(calls.size) < len(chosen)).reshape(calls.shape)
            for call, (indices, active) in enumerate(zip(calls, is_active, strict=True)):
                values = jax.tree.map(itemgetter(indices), inputs)
                found = self._program(stage, values, active)(values, active)
                found = {name: found[name] for name in ({*keep, "status"} if keep else found)}
                if not results:
                    results.update(_allocate_results(found, runs.count))
                unpadded = chosen[call * runs_per_call :][:runs_per_call]
                for name, array in found.items():
                    results[name][unpadded] = np.asarray(array)[: len(unpadded)]

        compute(0, order)
        for index, stage in enumerate(self.stages[1:], 1):
            remaining = order[has_status(results["status"], stage.takes)[order]]
            if len(remaining):
                compute(index, remaining)
        return results

    def with_first_stage_tuning(self, tuning: XlaOptions) -> "Batcher":
        """Return a copy whose first stage is compiled with these XLA options.

        The later stages, which get only the hard runs, keep their options.
        """
        first, *others = self.stages
        first = replace(first, kernel=replace(first.kernel, tuning=tuning))
        return Batcher([first, *others], self.blocks)

    def compiling_in_background(self, like: Runs) -> AbstractContextManager[None]:
        """Return a context that compiles the first stage on a second thread.

        The thread starts only if the `with` body compiles another program, so that the two
        compilations overlap. An error on the thread is not raised here, but arises again when the
        batcher is first called.

        Args:
            like: Runs with the keys, shapes and types that the batcher will be called with.
        """
        device, indices = current_device(), np.zeros(self._call_shape(self.stages[0]), int)

        def compile_first_stage() -> None:
            """Compile for the caller's device, which a new thread does not inherit."""
            with Device(device).computing():
                values = jax.tree.map(itemgetter(indices), KernelInputs.from_runs(like))
                self._program(0, values, np.ones(indices.shape, bool))

        return while_compiling(compile_first_stage)

    def _call_shape(self, stage: BatcherStage) -> CallShape:
        """Return the blocks in one call of this stage, and their width, on the current device."""
        return call_shape(
            stage.width,
            platform=current_device().platform,
            most_blocks=self.blocks,
            run_bytes=stage.run_bytes,
            result_bytes=stage.result_bytes,
        )

    def _program(self, stage: int, *like: object) -> _Program:
        """Return the stage's program on the current device, for arguments shaped `like` these."""
        key = (stage, current_device())
        if key not in self._programs:
            kernel = self.stages[stage].kernel
            name = f"{__name__}:run_blocks"
            self._programs[key] = compile_kernel(name, kernel, *like, tuning=kernel.tuning)
        return self._programs[key]


def run_blocks(kernel: Kernel, values: KernelInputs, active: Array) -> dict[str, Array]:
    """Apply the kernel to several blocks in turn. This is the function that a `Batcher` compiles.

    Args:
        kernel: What to compute for each block.
        values: The runs' values, whose first two axes are (blocks, width).
        active: By (blocks, width), false for runs that are only padding. Padding comes last, and a
            block of nothing but padding is skipped.

    Returns:
        The kernel's results, with all the runs on the first axis and NaN for those that failed.
    """
    function: _Program = resolve_name(kernel.function)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def run_block(block: tuple[KernelInputs, Array]) -> dict[str, Array]:
        """Call the kernel on one block, moving the runs to the last axis and back to the first."""
        block_values, block_active = block
        runs_last = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), block_values)
        results = function(kernel.problem, runs_last.by_key(), block_active)
        status = results.pop("status").astype(jnp.uint8)
        kept = jnp.isin(status, np.array(KEEP_RESULTS, np.uint8))
        masked = {name: jnp.where(kept, array, jnp.nan) for name, array in results.items()}
        runs_first = {name: jnp.moveaxis(array, -1, 0) for name, array in masked.items()}
        return runs_first | {"status": status}

    def add_block(index: Array, results: dict[str, Array]) -> dict[str, Array]:
        """Compute the block at `index`, and write its results into their place."""
        found = run_block(jax.tree.map(lambda array: array[index], (values, active)))
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0),
            results,
            found,
        )

    first_block = jax.tree.map(lambda array: array[0], (values, active))
    if len(active) == 1:
        return run_block(first_block)
    shapes = jax.eval_shape(run_block, first_block)
    blank = jax.tree.map(lambda like: jnp.zeros((len(active), *like.shape), like.dtype), shapes)
    results = lax.fori_loop(0, active[:, 0].sum(), add_block, blank)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), results)


def _allocate_results(like: dict[str, Array], count: int) -> Arrays:
    """Return empty arrays shaped `like` these, but with `count` runs on their first axis.

    The arrays are views of one buffer: a large allocation gets huge pages, and so few page faults.
    """
    sizes = [count * array.nbytes // len(array) for array in like.values()]
    aligned_sizes = [-(-size // _ALIGNMENT) * _ALIGNMENT for size in sizes]
    starts = np.cumsum([0, *aligned_sizes])
    buffer = np.empty(starts[-1], np.uint8)
    return {
        name: np.ndarray((count, *array.shape[1:]), array.dtype, buffer, start)
        for (name, array), start in zip(like.items(), starts, strict=False)
    }


def _similar_runs_together(runs: Runs) -> np.ndarray:
    """Return the indices of the runs in an order in which neighbours have similar values.

    A block goes at the pace of its hardest run, and similar runs need similar steps. The order is
    that of a Z-order (Morton) curve: each parameter that varies is replaced by its rank among the
    runs, the ranks are scaled to a few bits, and a run's bits are interleaved into one integer to
    sort by.
    """
    tables = [array.reshape(runs.count, -1) for array in runs.values.values()]
    columns = [column for table in tables if table.shape[1] <= _CODE_BITS for column in table.T]
    ranked = [np.unique(column, return_inverse=True) for column in columns]
    varying = [(len(levels), ranks) for levels, ranks in ranked if len(levels) > 1][:_CODE_BITS]
    bits = min(_MOST_BITS_PER_VALUE, _CODE_BITS // max(len(varying), 1))
    scaled_ranks = [(ranks << bits) // levels for levels, ranks in varying]
    position = np.zeros(runs.count, np.int64)
    for bit in reversed(range(bits)):
        for scaled in scaled_ranks:
            position = (position << 1) | ((scaled >> bit) & 1)
    return np.argsort(position, kind="stable")
