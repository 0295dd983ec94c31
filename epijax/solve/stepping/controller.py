"""The step size that the runs of a block share."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax

from epijax.dynamics.block import Block
from epijax.dynamics.request import SolveRequest
from epijax.numerics.shapes import Count, Flag, Scalar, State
from epijax.solve.stepping.stepper import Error, Jumped

FINISHED = diffrax.RESULTS.event_occurred

_FIRST_STEP = 1e-4  # Of the whole span.
_STEPS_IF_FORCED = 1000  # A field that reads `t` may hide a pulse anywhere.
_INSTANT = 1e-10  # Likewise.
_SAFETY = 0.9
_DAMPING = 0.04  # The proportional gain of DOPRI5, which steadies steps at the stability limit.


def longest_step(block: Block, request: SolveRequest, stop: Scalar, dtmax: float) -> Scalar:
    forced = not block.equations.reads(block.watching(request)).isdisjoint(block.equations.clock)
    return jnp.where(dtmax > 0, dtmax, stop / _STEPS_IF_FORCED if forced else stop)


def shortest_step(t: Scalar, least: Scalar) -> Scalar:
    """`least`, or the step below which stages at time `t` cannot be told apart."""
    return jnp.maximum(16 * float(jnp.finfo(t.dtype).eps) * t, least)


def instant_at(t: Scalar, stop: Scalar) -> Scalar:
    """The longest step that counts as a moment, within which a jump may come."""
    return 2 * shortest_step(t, _INSTANT * stop / 2)


class _State(NamedTuple):
    wanted: Scalar
    log_error: Scalar
    taken: Scalar


class SharedStep(diffrax.AbstractStepSizeController):
    """A PI controller that ends a step exactly on every edge of every run's schedules.

    It expects the solver's error to be one number, already divided by the tolerance. Where there
    are switches or events, it comes with how long the step should have been, or infinity.

    Attributes:
        finish: Where the last step ends, if that is a rounding error past `stop`. No step then
            ends on an edge at `stop`.
    """

    stop: Scalar
    longest: Scalar
    shortest: Scalar
    max_steps: int
    finish: Scalar | None = None

    def wrap(self, direction: Count) -> "SharedStep":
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
    ) -> tuple[Scalar, _State]:
        wanted = lax.stop_gradient(jnp.minimum(_FIRST_STEP * self.stop, self.longest))
        return self._end(args, t0, wanted), _State(wanted, jnp.zeros_like(wanted), jnp.int32(0))

    def adapt_step_size(
        self,
        t0: Scalar,
        t1: Scalar,
        y0: State,
        y1_candidate: State,
        args: Block,
        y_error: Error,
        error_order: float,
        controller_state: _State,
    ) -> tuple[Flag, Scalar, Scalar, Jumped, _State, diffrax.RESULTS]:
        error, room = y_error if isinstance(y_error, tuple) else (y_error, None)
        t0, t1, error, room = lax.stop_gradient((t0, t1, error, room))
        keep, log_error = error <= 1, jnp.log(jnp.maximum(error, 1e-10))
        gain = 1 / error_order - 0.75 * _DAMPING
        factor = _SAFETY * jnp.exp(_DAMPING * controller_state.log_error - gain * log_error)
        wanted = (t1 - t0) * jnp.clip(factor, 0.2, 10)
        if args.edges() or room is not None:
            # A step cut short by an edge says little about the next one.
            cut = keep & (t1 < t0 + controller_state.wanted) & (factor > 1)
            wanted = jnp.where(cut, jnp.maximum(wanted, controller_state.wanted), wanted)
        if room is not None:  # Nor does one that was too long for a switch or an event.
            keep &= jnp.isinf(room)
            wanted = jnp.where(jnp.isinf(room), wanted, 0.8 * controller_state.wanted)
        t = jnp.where(keep, t1, t0)
        wanted = lax.stop_gradient(
            jnp.clip(wanted, shortest_step(t, self.shortest) / 2, self.longest)
        )
        log_error = jnp.where(keep, jnp.maximum(log_error, -9), controller_state.log_error)
        jumps = [own.has_edge(t) for own in args.edged(jumps_only=True)]
        made_jump = jnp.stack(jumps).any() if jumps else False
        state = _State(wanted, log_error, controller_state.taken + 1)
        result = diffrax.RESULTS.where(
            state.taken < self.max_steps,
            diffrax.RESULTS.successful,
            diffrax.RESULTS.max_steps_reached,
        )
        end = self._end(args, t, wanted if room is None else jnp.minimum(wanted, room))
        return (
            keep,
            t,
            end,
            made_jump,
            state,
            diffrax.RESULTS.where(t < self._last_time, result, FINISHED),
        )

    @property
    def _last_time(self) -> Scalar:
        return self.stop if self.finish is None else self.finish

    def _end(self, block: Block, t: Scalar, wanted: Scalar) -> Scalar:
        end = jnp.minimum(t + wanted, self._last_time)
        for schedule in lax.stop_gradient(block.edged()):
            edge = schedule.next_edge(t)
            if self.finish is not None:
                edge = jnp.where(edge < self.stop, edge, jnp.inf)
            end = jnp.minimum(end, edge)
        return end


class EqualSteps(diffrax.AbstractStepSizeController):
    """Exactly `count` steps from 0 to `stop`."""

    stop: Scalar
    count: Scalar

    def wrap(self, direction: Count) -> "EqualSteps":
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
        return self.stop / self.count, jnp.ones_like(self.stop)

    def adapt_step_size(
        self,
        t0: Scalar,
        t1: Scalar,
        y0: State,
        y1_candidate: State,
        args: Block,
        y_error: Error,
        error_order: float,
        controller_state: Scalar,
    ) -> tuple[bool, Scalar, Scalar, bool, Scalar, diffrax.RESULTS]:
        index = controller_state + 1
        end = self.stop * (index / self.count)
        result = diffrax.RESULTS.where(index > self.count, FINISHED, diffrax.RESULTS.successful)
        return True, t1, end, False, index, result
