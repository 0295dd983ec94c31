"""Error control and the detection of failures, run by run, for the Caputo solvers.

The runs of a *block* share each step, and its state has the shape (rows, runs). A step is *forced*
if its error is above the tolerance, but it is accepted because no shorter step is allowed.
"""

from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.linalg import population_scale
from epijax.numerics.shapes import Codes, Counts, Mask, Scalar, State, Time
from epijax.solve.jumps.event_solver import with_event_outcomes
from epijax.solve.stepping.span import Span
from epijax.solve.stepping.stepper import Jumped, Step, StepError
from epijax.solve.stepping.supervision import largest_ratio, starting_status, stop_unless
from epijax.solve.stepping.wrapper import OK, Wrapper
from epijax.status import Status

_MOST_FORCED = 3000  # A run has diverged after so many forced steps in a row.


class _State(NamedTuple):
    """What the `CaputoSupervisor` keeps from one step to the next.

    Attributes:
        inner: The state of the wrapped solver.
        status: Each run's `Status`. Only the runs that are OK go on.
        lowest, highest: The extremes of each compartment so far.
        forced: Each run's number of forced steps in a row.
    """

    inner: PyTree
    status: Codes
    lowest: State
    highest: State
    forced: Counts


def negligible_size(y0: State, highest: State) -> State:
    """Return the size below which a compartment's error is measured absolutely.

    The size is normally sqrt(eps) times `highest`, the compartment's peak so far. The solver gets a
    small value as a difference of large terms, so it cannot resolve values far below the peak.

    A compartment that starts at zero grows like a fractional power of t, which has no scale. It
    uses 1e-4 of the smallest positive compartment in `y0` instead, until it has grown to that size.
    """
    smallest = jnp.minimum(jnp.where(y0 > 0, y0, jnp.inf).min(axis=0), population_scale(y0))
    depth = float(jnp.finfo(y0.dtype).eps) ** 0.5
    return lax.stop_gradient(
        jnp.where((y0 == 0) & (highest < 1e-4 * smallest), 1e-4 * smallest, depth * highest)
    )


class CaputoSupervisor(Wrapper):
    """Tracks each compartment's extremes, and drops the runs that stop being finite.

    With an adaptive solver it also reduces the errors to one number. The shortest step is always
    accepted: a solution with Caputo memory starts, and leaves each jump, with an infinite dy/dt.

    Attributes:
        active: Which runs to solve at all.
        initial: The state at t = 0.
        tolerance: The relative error allowed in one step, or None for equal steps.
        shortest: The shortest step, or None for equal steps.
    """

    active: Mask
    initial: State
    span: Span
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
    ) -> Step[StepError, _State]:
        """Take the inner solver's step, update each run's status, and find the worst error."""
        inner, status, lowest, highest, forced = solver_state
        error: PyTree
        y1, error, dense, inner, _ = self.solver.step(terms, t0, t1, y0, args, inner, made_jump)
        alive, end = status == OK, lax.stop_gradient(y1)
        worst = jnp.zeros((), y0.dtype)
        if self.tolerance is not None and self.shortest is not None:
            scale = abs(end) + negligible_size(self.initial, highest)
            ratios = lax.stop_gradient(jnp.where(alive, abs(error) / (self.tolerance * scale), 0))
            is_shortest = t1 - t0 <= self.span.shortest_step(t0, self.shortest)
            worst = jnp.where(is_shortest, 0, largest_ratio(ratios))
            forced = jnp.where((ratios > 1).any(axis=0), forced + 1, 0)
        broken = ~jnp.isfinite(end).all(axis=0) | (forced > _MOST_FORCED)
        status = jnp.where(alive & broken, int(Status.DIVERGED), status)
        # A forced step can overshoot briefly, so it does not count towards the extremes.
        lowest = jnp.where((end < lowest) & (forced == 0), end, lowest)
        highest = jnp.where((end > highest) & (forced == 0), end, highest)
        step_error, status = with_event_outcomes(inner, StepError(worst), status, alive)
        state = _State(inner, status, lowest, highest, forced)
        return y1, step_error, dense, state, stop_unless((status == OK).any())
