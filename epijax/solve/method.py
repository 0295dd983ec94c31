"""What any way of integrating a block takes and gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from epijax.solve.summaries import Summaries, Tally
from epijax.status import Status

if TYPE_CHECKING:
    from epijax.solve.block import Block

Differentiation = Literal["none", "forward", "reverse"]
Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Request:
    """What to keep from a solve, and how it will be differentiated.

    Attributes:
        trajectories: Positions of the compartments to save at every time.
    """

    trajectories: tuple[int, ...] = ()
    summaries: Summaries = Summaries()  # noqa: RUF009 (it is frozen)
    differentiation: Differentiation = "none"


class Outcome(NamedTuple):
    """A block's results. They mean nothing for a run whose status is not OK.

    Attributes:
        status: Shape (runs,).
        final: Shape (compartments, runs).
        trajectories: Shape (times, compartments asked for, runs), or None.
    """

    status: Array
    final: Array
    trajectories: Array | None
    tally: Tally


class Method(Protocol):
    def __call__(self, block: Block, times: Array, request: Request, active: Array) -> Outcome:
        """Solve the `active` runs from 0 to the last of `times`, which do not decrease.

        The other runs cost next to nothing, and their status is NOT_RUN.
        """


class Attempt(NamedTuple):
    """One rung of a ladder of methods, each of which takes the runs that those before left.

    Attributes:
        takes: The statuses of the runs it takes.
        width: How many runs make a block on a CPU. With 1, a run is alone on any device.
    """

    method: Method
    takes: tuple[Status, ...]
    width: int


def climb(
    ladder: tuple[Attempt, ...], block: Block, times: Array, request: Request, active: Array
) -> Outcome:
    """Go up a ladder within one traced computation, keeping the block as it is.

    The engine climbs on the host instead, where it can regroup the runs that are left and skip
    compiling the rungs that no run needs.
    """
    outcome = ladder[0].method(block, times, request, active)
    tried = [ladder[0].method]
    for method, takes, _ in ladder[1:]:
        if method not in tried:
            tried.append(method)
            again = active & jnp.isin(outcome.status, jnp.array([int(code) for code in takes]))
            outcome = select(again, method(block, times, request, again), outcome)
    return outcome


def select(mask: Array, chosen: Tree, other: Tree) -> Tree:
    """Run by run, `chosen` where `mask` holds."""
    return jax.tree.map(lambda new, old: jnp.where(mask, new, old), chosen, other)
