"""The entry point of the solvers: integrate a block of runs by any method.

A *block* is several runs of one model side by side, with the runs on the last axis of every array.
A *run* is one set of parameter values, and ends with a `Status`, such as OK or INVALID. A *method*
is one solver's settings. A *request* says which trajectories (its `paths`), peaks and integrals to
keep. A *carry* is the time, the state and all else that one solve hands on to the next.

The compiled functions of sweeps, controls and fits call `integrate`, and `epijax.simulate` calls
`integrate_with_fallbacks`. `advance` is `integrate` from any time and state.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from epijax.compile import widths
from epijax.dynamics.block import Block
from epijax.dynamics.request import SolveRequest, SolveResult
from epijax.dynamics.schedule import Schedule
from epijax.errors import InputError
from epijax.numerics.linalg import select_runs
from epijax.numerics.shapes import Mask, Times
from epijax.solve.caputo import verified
from epijax.solve.carry import Carry
from epijax.solve.methods import AdaptiveCaputo, AdaptiveOde, Attempt, Method
from epijax.solve.ode import adaptive
from epijax.status import Status

_SomeMethod = TypeVar("_SomeMethod", bound=Method)


def integrate(
    method: Method, block: Block, times: ArrayLike, request: SolveRequest, active: Mask
) -> SolveResult:
    """Solve a block from its initial state at t = 0 to the last of `times`.

    Args:
        times: The output times, in ascending order.
        active: Which runs to solve. Inactive runs cost next to nothing, and end as NOT_RUN. A run
            with values outside their ranges is not solved either, and ends as INVALID.
    """
    if isinstance(method, AdaptiveOde):
        return advance(method, block, Carry.initial(block), times, request, active)[1]
    method = _with_arrays(method, block.initial.dtype)
    valid, times = block.valid(), jnp.asarray(times, block.initial.dtype)
    if isinstance(method, AdaptiveCaputo):
        chosen = active & valid & (block.order < 1 if method.below_one else True)
        result = verified.solve_adaptive(method, block, times, request, chosen)
    else:
        result = verified.solve_fixed(method, block, times, request, active & valid)
    return result._replace(status=jnp.where(active & ~valid, int(Status.INVALID), result.status))


def advance(
    method: Method,
    block: Block,
    carry: Carry,
    times: ArrayLike,
    request: SolveRequest,
    active: Mask,
) -> tuple[Carry, SolveResult]:
    """Solve a block from `carry`, whose time may be negative, to the last of `times`.

    Advancing to one time and then to another gives what one solve to the second gives, within the
    tolerance. If a solve to day 30 is followed by one to day 60, an event at day 30 fires in the
    first solve.

    Args:
        times: The output times, in ascending order. None is before the carry's time by more than
            rounding, and the last is after that time.
        active: Which runs to solve, as for `integrate`. A run that has failed keeps its status. A
            run is INVALID if one of its schedules begins only after the carry's time.

    Returns:
        The carry at the last time, and the result. The result's peaks, integrals and counts of
        events include what `carry` had accumulated.

    Raises:
        InputError: If the method has Caputo memory.
    """
    if not isinstance(method, AdaptiveOde):
        raise InputError(
            "a solve with Caputo memory depends on its whole history, so it cannot go on from a "
            "state alone; solve it from t = 0 in one piece"
        )
    block = replace(carry.continuing(block), floored=True)
    method = _with_arrays(method, block.initial.dtype)
    valid, times = block.valid(), jnp.asarray(times, block.initial.dtype)
    if carry.t is not None:
        for schedule in block.schedules.values():
            if isinstance(schedule, Schedule):
                valid &= schedule.times[0] <= carry.t
    if carry.status is not None:
        active = active & (carry.status == int(Status.OK))
    end, result = adaptive.solve(method, block, carry, times, request, active & valid)
    status = jnp.where(active & ~valid, int(Status.INVALID), result.status)
    if carry.status is not None:
        status = jnp.where(carry.status == int(Status.OK), status, carry.status)
    final = block.floor(result.final)
    return end._replace(y=final, status=status), result._replace(status=status, final=final)


def integrate_with_fallbacks(
    attempts: Sequence[Attempt], block: Block, times: Times, request: SolveRequest, active: Mask
) -> SolveResult:
    """Solve a block by the first method, and retry its unsolved runs by each later method.

    For example, Tsit5 solves all the runs, and Rodas5P then solves the runs that ended as STIFF.
    Each `Attempt` has a method, and the statuses that it retries (`takes`).

    This is one traced computation, which cannot split the block, so fallbacks that need a block of
    just one run are skipped. Sweeps use `compile.batcher.Batcher` instead, which works on the host:
    it regroups the unsolved runs, and compiles only the methods that some run needs.
    """
    first, *fallbacks = attempts
    result = integrate(first.method, block, times, request, active)
    for attempt in fallbacks:
        if attempt.width > widths.ALONE:
            codes = jnp.array([int(code) for code in attempt.takes])
            again = active & jnp.isin(result.status, codes)
            retried = integrate(attempt.method, block, times, request, again)
            result = select_runs(again, retried, result)
    return result


def _with_arrays(method: _SomeMethod, dtype: DTypeLike) -> _SomeMethod:
    """Return the method with its settings as JAX arrays, and its floats in the state's `dtype`."""

    def as_array(value: ArrayLike) -> jax.Array:
        is_float = jnp.issubdtype(jnp.result_type(value), jnp.floating)
        return jnp.asarray(value, dtype if is_float else None)

    return jax.tree.map(as_array, method)
