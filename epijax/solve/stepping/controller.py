"""diffrax's step size controllers for a *block*: runs that are solved side by side, in step.

The *span* is the interval of time to solve over. A *schedule* changes a parameter at given times,
its *edges*. A *switch* is a comparison or a rounding in the rates, such as `I > limit`.

The controllers also end the solve, with the result `FINISHED`, and count its steps. diffrax is told
neither the end nor the limit, so that neither is compiled in.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax

from epijax.dynamics.block import Block
from epijax.dynamics.request import SolveRequest
from epijax.numerics.shapes import Count, Flag, Scalar, State
from epijax.solve.stepping.span import Span
from epijax.solve.stepping.stepper import Jumped, LocalError, StepError

FINISHED = diffrax.RESULTS.event_occurred
"""The result with which a controller stops diffrax's loop at the end of the span."""

_FIRST_STEP = 1e-4  # As a fraction of the span.
_STEPS_IF_READS_TIME = 1000  # The fewest steps if a formula reads `t`, as a pulse does.
_SAFETY = 0.9  # The safety factor on the step size that should just meet the tolerance.
_DAMPING = 0.04  # The proportional gain of DOPRI5, which steadies steps at the stability limit.


def longest_step(block: Block, request: SolveRequest, span: Span, dtmax: float) -> Scalar:
    """Return the largest step size allowed: the user's `dtmax`, unless that is 0.

    The default is the whole span. It is 1/1,000 of the span if a rate, a peak, an integral or an
    event's condition depends on `t`, since a longer step could miss a short pulse.
    """
    equations = block.equations
    reads_time = not equations.reads(block.watched_formulas(request)).isdisjoint(
        equations.time_names
    )
    default = span.length / _STEPS_IF_READS_TIME if reads_time else span.length
    return jnp.where(dtmax > 0, dtmax, default)


class _ControllerState(NamedTuple):
    """What `SharedStep` keeps from one step to the next.

    Attributes:
        step_size: The size that the error allows, before any cut at an edge, switch or event.
        log_error: The logarithm of the error ratio of the last accepted step.
        steps: How many steps have been tried, accepted or not.
    """

    step_size: Scalar
    log_error: Scalar
    steps: Count


class SharedStep(diffrax.AbstractStepSizeController):
    """A PI controller that ends a step exactly on every time at which a run's schedule changes.

    The solver's error comes as one `StepError` for the whole block: the worst ratio of error to
    tolerance, and a limit on the step's length if it went past a switch or an event.

    Attributes:
        longest: The longest step.
        shortest: The shortest step. It is raised where `t` is too large to resolve such a step.
        finish: Where the last step ends, or None for the span's `stop`. With events it is a few
            floats past `stop`, so that events at `stop` fire. No step then ends on an edge at
            `stop`.
    """

    span: Span
    longest: Scalar
    shortest: Scalar
    max_steps: int
    finish: Scalar | None = None

    def wrap(self, direction: Count) -> "SharedStep":
        """Return this controller, since time only ever runs forwards."""
        return self

    def init(
        self,
        terms: diffrax.ODETerm,
        t0: Scalar,
        t1: Scalar,
        y0: State,
        dt0: None,
        args: Block,
        func: Callable[..., State],
        error_order: float,
    ) -> tuple[Scalar, _ControllerState]:
        """Return the end of the first step, and the controller's first state."""
        size = lax.stop_gradient(jnp.minimum(_FIRST_STEP * self.span.length, self.longest))
        end = self._step_end(args, t0, size)
        return end, _ControllerState(size, jnp.zeros_like(size), jnp.int32(0))

    def adapt_step_size(
        self,
        t0: Scalar,
        t1: Scalar,
        y0: State,
        y1_candidate: State,
        args: Block,
        y_error: StepError,
        error_order: float,
        controller_state: _ControllerState,
    ) -> tuple[Flag, Scalar, Scalar, Jumped, _ControllerState, diffrax.RESULTS]:
        """Accept or reject the step from `t0` to `t1`, and choose the next.

        Returns:
            Whether the step is accepted, the start and the end of the next, whether a schedule
            jumps at that start, the controller's state, and whether to go on.
        """
        previous = controller_state
        t0, t1, (ratio, limit) = lax.stop_gradient((t0, t1, y_error))
        accept, log_error = ratio <= 1, jnp.log(jnp.maximum(ratio, 1e-10))
        gain = 1 / error_order - 0.75 * _DAMPING
        factor = _SAFETY * jnp.exp(_DAMPING * previous.log_error - gain * log_error)
        size = (t1 - t0) * jnp.clip(factor, 0.2, 10)
        if args.edges() or limit is not None:
            # A step that was cut short says little about the next one.
            was_cut = accept & (t1 < t0 + previous.step_size) & (factor > 1)
            size = jnp.where(was_cut, jnp.maximum(size, previous.step_size), size)
        if limit is not None:  # Nor does one that was too long for a switch or an event.
            accept &= jnp.isinf(limit)
            size = jnp.where(jnp.isinf(limit), size, 0.8 * previous.step_size)
        t = jnp.where(accept, t1, t0)
        least = self.span.shortest_step(t, self.shortest) / 2
        size = lax.stop_gradient(jnp.clip(size, least, self.longest))
        log_error = jnp.where(accept, jnp.maximum(log_error, -9), previous.log_error)
        jumps = [schedule.has_edge(t) for schedule in args.schedules_with_edges(jumps_only=True)]
        made_jump = jnp.stack(jumps).any() if jumps else False
        state = _ControllerState(size, log_error, previous.steps + 1)
        result = diffrax.RESULTS.where(
            state.steps < self.max_steps,
            diffrax.RESULTS.successful,
            diffrax.RESULTS.max_steps_reached,
        )
        end = self._step_end(args, t, size if limit is None else jnp.minimum(size, limit))
        result = diffrax.RESULTS.where(t < self._last_time, result, FINISHED)
        return accept, t, end, made_jump, state, result

    @property
    def _last_time(self) -> Scalar:
        return self.span.stop if self.finish is None else self.finish

    def _step_end(self, block: Block, t: Scalar, size: Scalar) -> Scalar:
        """Return `t + size`, or the next edge of any run or the end of the solve, if sooner."""
        end = jnp.minimum(t + size, self._last_time)
        for schedule in lax.stop_gradient(block.schedules_with_edges()):
            edge = schedule.next_edge(t)
            if self.finish is not None:
                edge = jnp.where(edge < self.span.stop, edge, jnp.inf)
            end = jnp.minimum(end, edge)
        return end


class EqualSteps(diffrax.AbstractStepSizeController):
    """Takes exactly `count` steps from 0 to `stop`. Its state is the number of the present step."""

    stop: Scalar
    count: Scalar

    @property
    def span(self) -> Span:
        return Span(None, self.stop)

    def wrap(self, direction: Count) -> "EqualSteps":
        """Return this controller, since time only ever runs forwards."""
        return self

    def init(
        self,
        terms: diffrax.ODETerm,
        t0: Scalar,
        t1: Scalar,
        y0: State,
        dt0: None,
        args: Block,
        func: Callable[..., State],
        error_order: float,
    ) -> tuple[Scalar, Scalar]:
        """Return the end of the first step, and that step's number, 1."""
        return self.stop / self.count, jnp.ones_like(self.stop)

    def adapt_step_size(
        self,
        t0: Scalar,
        t1: Scalar,
        y0: State,
        y1_candidate: State,
        args: Block,
        y_error: StepError | LocalError,
        error_order: float,
        controller_state: Scalar,
    ) -> tuple[bool, Scalar, Scalar, bool, Scalar, diffrax.RESULTS]:
        """Accept the step whatever its error, and return the next, as `SharedStep` does."""
        number = controller_state + 1
        end = self.stop * (number / self.count)
        result = diffrax.RESULTS.where(number > self.count, FINISHED, diffrax.RESULTS.successful)
        return True, t1, end, False, number, result
