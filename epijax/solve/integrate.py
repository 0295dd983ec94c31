"""The front door: a block, solved by any method."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from epijax.dynamics.block import Block
from epijax.dynamics.request import SolveRequest, SolveResult
from epijax.numerics.linalg import select_runs
from epijax.numerics.shapes import Mask, Times
from epijax.solve.caputo import verified
from epijax.solve.methods import Adaptive, AdaptiveCaputo, Attempt, Method
from epijax.solve.ode import adaptive
from epijax.status import Status


def integrate(
    method: Method, block: Block, times: ArrayLike, request: SolveRequest, active: Mask
) -> SolveResult:
    """Solve the `active` runs from 0 to the last of `times`, which do not decrease.

    The other runs cost next to nothing, and their status is NOT_RUN. So do INVALID ones.
    """
    dtype = block.initial.dtype
    method = jax.tree.map(lambda x: jnp.asarray(x, dtype if _is_float(x) else None), method)
    valid, times = block.valid(), jnp.asarray(times, dtype)
    if isinstance(method, Adaptive):
        block = replace(block, floored=True)
        outcome = adaptive.solve(method, block, times, request, active & valid)
    elif isinstance(method, AdaptiveCaputo):
        own = active & valid & (block.order < 1 if method.below_one else True)
        outcome = verified.solve_adaptive(method, block, times, request, own)
    else:
        outcome = verified.solve_fixed(method, block, times, request, active & valid)
    status = jnp.where(active & ~valid, int(Status.INVALID), outcome.status)
    return outcome._replace(status=status, final=block.floor(outcome.final))


def escalate(
    attempts: Sequence[Attempt], block: Block, times: Times, request: SolveRequest, active: Mask
) -> SolveResult:
    """Make all the attempts within one traced computation, keeping the block as it is.

    A `Batcher` does this on the host instead, where it can regroup the runs that are left and
    compile only the methods that some run needs.
    """
    outcome = integrate(attempts[0].method, block, times, request, active)
    for method, takes, width, _ in attempts[1:]:
        if width > 1:
            again = active & jnp.isin(outcome.status, jnp.array([int(code) for code in takes]))
            outcome = select_runs(again, integrate(method, block, times, request, again), outcome)
    return outcome


def _is_float(value: ArrayLike) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.floating))
