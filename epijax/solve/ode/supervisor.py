"""Error control and the detection of failures, run by run, within a step that the runs share.

The runs of a *block* are solved side by side, with a state of the shape (rows, runs). The
`Supervisor` wraps the solver of ordinary equations, and gives the step size controller one error
for the whole block.

The *span* is the interval of time to solve over. A *summary* is a peak or an integral. A *switch*
is a comparison or a rounding in the rates, such as `I > limit`, and is crossed in an *instant*: a
step of about 1e-10 of the span. An *inspection* is a periodic check for stiffness and underflow.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.model.system import MAX_DENSE
from epijax.numerics.linalg import (
    SMALL_STATE,
    any_row,
    fastest_rate,
    identity_like,
    invert,
    jacobian,
    largest_eigenvalue,
    population_scale,
)
from epijax.numerics.shapes import Codes, Count, Mask, PerRun, RowMask, Scalar, State, Time
from epijax.solve.jumps.event_solver import with_event_outcomes
from epijax.solve.jumps.event_step import EventSolverState
from epijax.solve.stepping.span import Span
from epijax.solve.stepping.stepper import Jumped, Step, StepError
from epijax.solve.stepping.supervision import largest_ratio, starting_status, stop_unless
from epijax.solve.stepping.wrapper import OK, Wrapper
from epijax.status import Retry, Status

# A run is stiff if its fastest rate times the time left is above this. An explicit solver needs
# about 0.3 steps for each unit of that product.
_STIFFNESS = 1e4
# The absolute tolerance of a compartment that has so far been empty, relative to the population.
_EMPTY_TOLERANCE = 1e-24
_FINEST = 1e-6  # A summary's error is ignored in steps shorter than this fraction of the span.
_INSPECT_EVERY = 32  # The number of steps between inspections.
_PATIENCE = 256  # Before so many steps, a run must be far stiffer than `_STIFFNESS` to be dropped.


class SupervisorState(NamedTuple):
    """What the `Supervisor` keeps from one step to the next.

    Attributes:
        inner: The state of the wrapped solver.
        status: Each run's `Status`. Only the runs that are OK go on.
        atol: Each value's absolute tolerance. It is larger while a compartment is empty.
        steps: How many steps have been accepted.
        lowest: The present lower bound of each compartment, just below zero. It is None if the
            bounds stay at `Supervisor.lowest`.
    """

    inner: PyTree
    status: Codes
    atol: State
    steps: Count
    lowest: State | None


def lowest_allowed(y0: State, rtol: float, atol: float) -> State:
    """Return the most negative value that numerical error can explain, in a solve from `y0`."""
    rounding = max(1e-12, 16 * float(jnp.finfo(y0.dtype).eps))
    return -lax.stop_gradient(rtol * y0 + rounding * population_scale(y0) + 100 * atol)


def _can_empty(block: Block) -> bool:
    """Return whether a compartment of a sound model may reach zero in a finite time.

    An event can empty it, and so can an outflow such as `sqrt(S)` or `doses*(S > 0)`, or one that a
    schedule turns off. The solver may then overshoot zero a little. In other models the relative
    tolerance keeps every compartment above zero.
    """
    equations, rows = block.equations, block.equations.system.rows
    moved = any(name in rows for table in block.timetables for name in table.action.changed)
    return (
        moved
        or equations.may_jump
        or equations.has_roots
        or bool(block.schedules_with_edges(jumps_only=True))
    )


class Supervisor(Wrapper):
    """Reduces the errors of a step to one number, and drops the runs that fail.

    The tolerance is relative, down to the smallest floating-point numbers, since an epidemic can
    grow from any seed. A dropped run is frozen and has no more say in the step size, so it cannot
    hold back or fail its block.

    Attributes:
        active: Which runs to solve at all.
        lowest: Each compartment's lower bound, below which a run fails as NEGATIVE. If compartments
            can empty, the bound widens to at least `rtol` times the compartment's largest value so
            far.
        empty: The compartments that start empty, or None for those that start at 0.
        shortest: The shortest step, which is accepted whatever its error.
        drop_grazing: Whether to drop runs that only just cross an event's threshold, so that they
            are solved again with a tighter tolerance.
        drop_stiff: Whether to drop stiff runs, so that an implicit solver solves them again.
    """

    active: Mask
    lowest: State
    empty: RowMask | None
    span: Span
    shortest: Scalar
    rtol: float
    atol: float
    drop_grazing: bool
    drop_stiff: bool = eqx.field(static=True)

    def init(
        self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block
    ) -> SupervisorState:
        status = starting_status(self.active)
        # Relative error means nothing while a compartment is first filling from zero.
        empty = y0 == 0 if self.empty is None else self.empty
        atol = jnp.where(empty, self._atol_if_empty(y0), self.atol)
        inner = self.solver.init(terms, t0, t1, y0, args)
        atol = jnp.maximum(atol, self._least_atol(y0))
        lowest = self.lowest if _can_empty(args) else None
        return SupervisorState(inner, status, atol, jnp.int32(0), lowest)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: SupervisorState,
        made_jump: Jumped,
    ) -> Step[StepError, SupervisorState]:
        """Take the inner solver's step, update each run's status, and find the worst error."""
        inner, status, atol, steps, lowest = solver_state
        assigned = inner.events.assigned if isinstance(inner, EventSolverState) else {}
        error: PyTree
        y1, error, dense, inner, _ = self.solver.step(terms, t0, t1, y0, args, inner, made_jump)
        block, error = args.with_assigned(assigned), jnp.abs(error)
        block, start, end, error = lax.stop_gradient((block, y0, y1, error))
        t0, t1, span = lax.stop_gradient((t0, t1, self.span))
        ratios = error / self._tolerance(atol, start, end)
        if inner.summary_error is not None:
            is_long = t1 - t0 > _FINEST * span.length
            ratios = jnp.maximum(ratios, jnp.where(is_long, inner.summary_error / self.rtol, 0))
        is_shortest = t1 - t0 <= span.shortest_step(t0, self.shortest)
        if lowest is not None:
            # A step over a switch is an instant long, and overshoots by what flows in that time.
            # Its stages have negative weights, so it can do so in an empty compartment that fills.
            overshoot = jnp.where((t1 - t0 <= 2 * span.instant(t1)) & (start >= 0), 2 * end, 0)
            lowest = jnp.minimum(lowest, jnp.minimum(-self.rtol * start, overshoot))
        floor = self.lowest if lowest is None else lowest

        def after_inspection() -> Codes:
            """Return the statuses, with stiff and underflowed runs marked."""
            found = self._stiff_or_underflowed(block, t0, t1, start, atol, steps)
            return jnp.where(status == OK, found, status)

        def after_shortest_step() -> Codes:
            """Return the statuses, with DIVERGED where even the shortest step is far off."""
            # The shortest step cannot be rejected. It is harmless across a discontinuity, where
            # the error is small relative to the population. At a pole, the run fails.
            errors = ratios * self._tolerance(atol, start, end)
            harmless = (errors <= self.rtol * population_scale(start) - floor).all(axis=0)
            return jnp.where((status == OK) & ~harmless, int(Status.DIVERGED), status)

        inspection_due = (steps % _INSPECT_EVERY == 0) | (t1 >= span.stop)
        status = lax.switch(
            jnp.where(is_shortest, 2, inspection_due),
            [lambda: status, after_inspection, after_shortest_step],
        )
        # A compartment that has filled is held to the relative tolerance from now on.
        atol = jnp.where(abs(start) * self.rtol > atol, self._least_atol(start), atol)
        alive = status == OK
        if isinstance(inner, EventSolverState):
            atol = jnp.where(inner.emptied, self._atol_if_empty(start), atol)
            grazed = alive & inner.events.grazed & self.drop_grazing
            status = jnp.where(grazed, int(Retry.GRAZING), status)
        negative = any_row(end < floor)
        status = jnp.where(alive & negative, int(Status.NEGATIVE), status)
        # Dropped runs add -1, so that this one reduction also tells whether any run is left.
        worst = largest_ratio(jnp.where(alive, ratios, -1))
        result = stop_unless(worst >= 0)
        step_error = StepError(jnp.where(is_shortest, 0, worst))
        step_error, status = with_event_outcomes(inner, step_error, status, alive)
        y1 = jnp.where(alive, y1, y0)
        state = SupervisorState(inner, status, atol, steps + 1, lowest)
        return y1, step_error, dense, state, result

    def still_empty(self, state: SupervisorState) -> RowMask:
        """Return the compartments that have not yet filled, for a later solve to go on with."""
        return state.atol > self._least_atol(state.atol)

    def _tolerance(self, atol: State, start: State, end: State) -> State:
        """Return the error allowed in each value over a step from `start` to `end`."""
        return atol + self.rtol * jnp.where(abs(start) > abs(end), abs(start), abs(end))

    def _least_atol(self, like: State) -> Scalar:
        """Return the absolute tolerance of a filled compartment: the user's, or all but zero."""
        return jnp.maximum(self.atol, 100 * float(jnp.finfo(like.dtype).tiny))

    def _atol_if_empty(self, y: State) -> PerRun:
        """Return the absolute tolerance of a compartment that is empty or only starting to fill."""
        return jnp.maximum(_EMPTY_TOLERANCE * population_scale(y), self.atol)

    def _stiff_or_underflowed(
        self, block: Block, t0: Scalar, t1: Scalar, y: State, atol: State, steps: Count
    ) -> Codes:
        """Return STIFF, UNDERFLOW or OK for each run, at the start `y` of a step.

        A compartment is *faint* if it has decayed so near to the smallest float that its size is
        lost. A run has underflowed if faint compartments could grow back, as I can between two
        waves. The Jacobian is looked at only if a compartment is faint, or the steps are short
        enough to suggest stiffness.
        """
        least, time_left = self._least_atol(y), self.span.stop - t0
        eps = float(jnp.finfo(y.dtype).eps)
        # A band wide enough that nothing grows out of it between two inspections.
        faint = (atol == least) & (abs(y) < least / self.rtol / eps) & (self.atol == 0)
        # A fast rate is often transient, so the threshold of stiffness is higher in early steps.
        limit = _STIFFNESS * jnp.maximum(1, _PATIENCE / (steps + 1).astype(y.dtype)) ** 2
        short_steps = self.drop_stiff & ((t1 - t0) * limit < 4 * time_left)
        healthy = jnp.full(y.shape[1:], OK, jnp.int32)

        rates, y = partial(replace(block, floored=False).during(t0).rates, t0), block.floor(y)

        def from_jacobian() -> Codes:
            """Return the statuses from the whole Jacobian, which shows what can grow."""
            matrix, eye = jacobian(rates, y), identity_like(y)
            stiff = short_steps & (fastest_rate(matrix) * time_left > limit)
            # The faint compartments can grow unless their part of -J is an M-matrix, which is
            # when all its pivots are positive. Growth by less than e over the span is ignored.
            faint_part = jnp.where(faint[:, None] & faint[None], matrix, 0)
            _, pivots = invert(eye / self.span.length - faint_part)
            can_grow = (pivots <= 0).any(axis=0)
            found = jnp.where(stiff, int(Status.STIFF), healthy)
            return jnp.where(can_grow, int(Status.UNDERFLOW), found)

        def from_power_iteration() -> Codes:
            """Return the statuses for a large model, without forming its Jacobian."""
            stiff = short_steps & (largest_eigenvalue(rates, y) * time_left > limit)
            # Only a Jacobian can show that a faint compartment will not grow. So the run is passed,
            # as STIFF, to the implicit solver if there is one.
            suspected = Status.STIFF if self.drop_stiff else Status.UNDERFLOW
            return jnp.where(stiff | faint.any(axis=0), int(suspected), healthy)

        affordable = len(y) <= SMALL_STATE or (len(y) <= MAX_DENSE and not self.drop_stiff)
        inspect = from_jacobian if affordable else from_power_iteration
        return lax.cond(short_steps | faint.any(), inspect, lambda: healthy)
