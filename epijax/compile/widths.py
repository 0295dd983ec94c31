"""The rules that choose how many runs are computed side by side.

A *run* is one set of parameter values. A *block* is a group of runs that lie along the last axis of
every array and share each step of the solver, and its *width* is their number. A run's state has
*rows*: one for each compartment in each stratum. A model is *small* if it has at most `SMALL_STATE`
(32) rows. `fast` and `pece` are methods for Caputo fractional equations.

A wide block fills the processor's vector registers. A narrow one stays in cache, wastes less on
padding, and makes fewer runs wait for the hardest. A width is chosen in three steps:

1. The method of integration and the job (sweep, control or fit) each have a widest block: the
   constants below.
2. `solve_width` is given the smaller of the two, and fits it to the size of the model.
3. `call_shape` widens that for a GPU, and narrows it to fit in memory.

Runs that share steps get results that depend, within the solver's tolerance, on the rest of their
block. So a change to any rule here changes results in their last digits, and no rule may read
anything that differs between the processes that fill one store, such as the free memory.
"""

from typing import NamedTuple

from epijax.numerics.linalg import SMALL_STATE

# The widest blocks on a CPU, in runs.
FULL = 64
"""For a solve without derivatives: ordinary equations, or `fast` on equal Caputo steps."""
STIFF = 32
"""For the implicit method that takes over the stiff runs, each of which holds a Jacobian."""
CAPUTO = 16
"""For the other Caputo methods, in which each run holds a Jacobian or its whole history."""
DIFFERENTIATED = 16
"""For a solve that carries derivatives, and so several copies of its state."""
ALONE = 1
"""For a run that must not share its steps, as when it failed in a block of others."""

_FEW_PROBLEMS = 4  # A job with at most this many control problems may get blocks this wide.
_ANALYSIS = 32  # Runs in a block of R0 and equilibria, each of which holds dense matrices.
_LARGE_UNDER_VMAP = 16  # Runs in a block of `simulate`, for a model that is not small.

_MEDIUM = 4 * SMALL_STATE  # Rows. Beyond this, not even a narrow block stays in the nearest cache.
_BLOCK_VALUES = 384  # The most rows x width for which the Runge-Kutta stages stay in that cache.

_GPU_WIDENING = 128  # A GPU's block is this many times as wide as a CPU's.
_BLOCK_BYTES = 2**28  # The most memory that one block may need.
_CALL_BYTES = 2**22  # The cap on one call's results, so that they are copied out from cache.


class CallShape(NamedTuple):
    """How many blocks one call of a compiled program computes, and how many runs each has."""

    blocks: int
    width: int


def pece_width(refinements: int) -> int:
    """Return the widest block for `pece` on its retry number `refinements`, counted from 0.

    Each retry uses more steps, so each run's history is longer, and fewer runs need it. The width
    halves each time.
    """
    return CAPUTO >> refinements


def is_quick_control(*, problems: int, rows: int) -> bool:
    """Return whether a job has only a few control problems, of a small model.

    Such a job gets a narrow block. It also takes less time to solve than XLA would take to optimise
    its program, so the caller may choose to compile it quickly.
    """
    return problems <= _FEW_PROBLEMS and rows <= SMALL_STATE


def control_width(*, problems: int, rows: int) -> int:
    """Return the widest block for a job that optimises `problems` optimal control problems."""
    return _FEW_PROBLEMS if is_quick_control(problems=problems, rows=rows) else DIFFERENTIATED


def fit_width(*, differentiated: bool) -> int:
    """Return the widest block for a fit's solves, with or without their derivatives."""
    return DIFFERENTIATED if differentiated else FULL


def solve_width(widest: int, *, rows: int, runs: int, has_jacobian: bool) -> int:
    """Return the width of a solve's blocks on a CPU, for a model of so many rows.

    Args:
        widest: The smaller of the method's widest block and the job's.
        rows: The size of one run's state.
        runs: How many runs the job may solve at once.
        has_jacobian: Whether the method holds a dense Jacobian for each run.
    """
    fits_in_cache = _power_of_two_up_to(_BLOCK_VALUES // rows)
    # Beyond `_MEDIUM` no block fits in cache, and a wider one reuses the contact matrix more.
    narrowest = 8 if SMALL_STATE < rows <= _MEDIUM else 16
    width = min(widest, max(fits_in_cache, narrowest))
    # One run of a large model fills the vector registers, so padding its block only costs time.
    mostly_padding = rows > _MEDIUM and runs < width / 2
    if mostly_padding:
        return ALONE
    return width_with_jacobians(width, rows=rows) if has_jacobian else width


def width_with_jacobians(width: int, *, rows: int) -> int:
    """Return `width` for a small model, or else 1: a large Jacobian vectorises well by itself."""
    return width if rows <= SMALL_STATE else ALONE


def analysis_width(*, rows: int) -> int:
    """Return the width on a CPU of the blocks in which R0 and equilibria are computed."""
    return width_with_jacobians(_ANALYSIS, rows=rows)


def vmap_width(widest: int, *, rows: int) -> int:
    """Return the widest block for the runs of a user's `jax.vmap` over `epijax.simulate`.

    `widest` is that of the method. A model that is not small gets narrow blocks, to stay in cache.
    """
    return min(widest, FULL if rows <= SMALL_STATE else _LARGE_UNDER_VMAP)


def even_blocks(runs: int, widest: int) -> CallShape:
    """Return the fewest blocks of at most `widest` that hold the runs, with the least padding.

    >>> even_blocks(100, 64)
    CallShape(blocks=2, width=50)
    """
    blocks = -(-runs // widest)
    return CallShape(blocks, -(-runs // blocks))


def call_shape(
    cpu_width: int, *, platform: str, most_blocks: int, run_bytes: int, result_bytes: int
) -> CallShape:
    """Return the shape of each call of a compiled program, on a device of this platform.

    The shape does not depend on how many runs there are, so neither does the program.

    Args:
        cpu_width: The width that suits a CPU. A run that is `ALONE` stays so on a GPU.
        platform: JAX's name for the kind of device, such as "cpu".
        most_blocks: The most blocks that one call should compute.
        run_bytes: The memory that one run needs, its results included.
        result_bytes: The size of one run's results.
    """
    widened = cpu_width > ALONE and platform != "cpu"
    width = cpu_width * _GPU_WIDENING if widened else cpu_width
    width = min(width, _power_of_two_up_to(_BLOCK_BYTES // run_bytes))
    blocks = min(most_blocks, _power_of_two_up_to(_CALL_BYTES // (width * result_bytes)))
    return CallShape(blocks, width)


def _power_of_two_up_to(limit: int) -> int:
    """Return the largest power of two that does not exceed `limit`, or 1 if there is none."""
    return 1 << max(limit.bit_length() - 1, 0)
