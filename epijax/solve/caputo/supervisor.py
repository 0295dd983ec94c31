"""Error control and health, run by run, for the Caputo solvers."""

from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.linalg import population
from epijax.numerics.shapes import Codes, Counts, Mask, Scalar, State, Time
from epijax.solve.ode.supervisor import largest, starting_status, until_none_left, with_events
from epijax.solve.stepping.controller import shortest_step
from epijax.solve.stepping.stepper import Error, Jumped, Step
from epijax.solve.stepping.wrapper import OK, Wrapper
from epijax.status import Status

_MOST_FORCED = 3000


class _State(NamedTuple):
    inner: PyTree
    status: Codes
    lowest: State
    highest: State
    forced: Counts


def negligible(y0: State, highest: State) -> State:
    """The size below which a compartment's error is measured absolutely.

    The integral equation gets a small value as a difference of large ones, so it cannot follow one
    far below its own peak. And a compartment that fills from zero does so like a fractional power
    of t, which has no scale, so it borrows one from the smallest of the others.
    """
    smallest = jnp.minimum(jnp.where(y0 > 0, y0, jnp.inf).min(axis=0), population(y0))
    depth = float(jnp.finfo(y0.dtype).eps) ** 0.5
    return lax.stop_gradient(
        jnp.where((y0 == 0) & (highest < 1e-4 * smallest), 1e-4 * smallest, depth * highest)
    )


class CaputoSupervisor(Wrapper):
    """Tracks each compartment's extremes, and drops the runs that stop being finite.

    With an adaptive solver it also reduces the errors to one number. The shortest step is always
    accepted: a solution with memory starts, and leaves each jump, with an infinite slope.
    """

    active: Mask
    initial: State
    tolerance: Scalar | None = None
    shortest: Scalar | None = None

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> _State:
        status, y = starting_status(self.active), lax.stop_gradient(y0)
        inner = self.solver.init(terms, t0, t1, y0, args)
        return _State(inner, status, y, y, jnp.zeros_like(status))

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: _State,
        made_jump: Jumped,
    ) -> Step[_State]:
        inner, status, lowest, highest, forced = solver_state
        error: Error
        y1, error, dense, inner, _ = self.solver.step(terms, t0, t1, y0, args, inner, made_jump)
        alive, end = status == OK, lax.stop_gradient(y1)
        worst = None
        if self.tolerance is not None and self.shortest is not None:
            scale = abs(end) + negligible(self.initial, highest)
            ratios = lax.stop_gradient(jnp.where(alive, abs(error) / (self.tolerance * scale), 0))
            shortest = t1 - t0 <= shortest_step(t0, self.shortest)
            worst = jnp.where(shortest, 0, largest(ratios))
            forced = jnp.where((ratios > 1).any(axis=0), forced + 1, 0)
        broken = ~jnp.isfinite(end).all(axis=0) | (forced > _MOST_FORCED)
        status = jnp.where(alive & broken, int(Status.DIVERGED), status)
        # A forced step can overshoot, and the steps after it forget that.
        lowest = jnp.where((end < lowest) & (forced == 0), end, lowest)
        highest = jnp.where((end > highest) & (forced == 0), end, highest)
        error, status = with_events(inner, worst, status, alive)
        state = _State(inner, status, lowest, highest, forced)
        return y1, error, dense, state, until_none_left((status == OK).any())
