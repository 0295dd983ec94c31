"""The settings of each `Method`.

Their code is imported when it is first traced. A job that finds its program in the cache never
traces, and so saves the second that diffrax takes to import.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from jax import Array

from epijax.solve.method import Outcome, Request

if TYPE_CHECKING:
    from epijax.solve.block import Block


@dataclass(frozen=True)
class Adaptive:
    """The named solver of ordinary equations, under a `Supervisor`."""

    name: str
    rtol: float
    atol: float
    max_steps: int
    dtmax: float | None
    drop_stiff: bool = False

    def __call__(self, block: Block, times: Array, request: Request, active: Array) -> Outcome:
        from epijax.solve.adaptive import solve

        return solve(self, block, times, request, active)


@dataclass(frozen=True)
class AdaptiveMemory:
    """`Trapezoid` at ever tighter tolerances, until two in a row agree to `rtol`.

    Each level quarters the error, so what is left is about a third of that difference.
    """

    rtol: float
    max_steps: int
    dtmax: float | None

    def __call__(self, block: Block, times: Array, request: Request, active: Array) -> Outcome:
        from epijax.solve.caputo.verified import solve_adaptive

        return solve_adaptive(self, block, times, request, active)


@dataclass(frozen=True)
class FixedMemory:
    """A Caputo solver on equal steps, checked against a solve with half as many.

    Attributes:
        chosen: The user chose the steps. They are then taken exactly, and the check is coarser:
            against each compartment's peak, and not on the first few steps.
    """

    name: str
    steps: int
    rtol: float
    chosen: bool

    def __call__(self, block: Block, times: Array, request: Request, active: Array) -> Outcome:
        from epijax.solve.caputo.verified import solve_fixed

        return solve_fixed(self, block, times, request, active)
