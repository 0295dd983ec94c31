"""The step size that the runs of a block share."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import Array, lax

from epijax.solve.block import Block

_FIRST_STEP = 1e-4  # Of the whole span.
_STEPS_IF_FORCED = 1000  # A field that reads `t` may hide a pulse anywhere.
_SAFETY = 0.9
_DAMPING = 0.04  # The proportional gain of DOPRI5, which steadies steps at the stability limit.


def longest_step(block: Block, stop: Array, dtmax: float | None) -> Array:
    default = stop / _STEPS_IF_FORCED if block.model.reads_time else stop
    return jnp.asarray(dtmax or default, stop.dtype)


def shortest_step(t: Array, least: Array) -> Array:
    """`least`, or the step below which stages at time `t` cannot be told apart."""
    return jnp.maximum(16 * float(jnp.finfo(t.dtype).eps) * t, least)


class _State(NamedTuple):
    wanted: Array
    log_error: Array


class SharedStep(diffrax.AbstractStepSizeController):
    """A PI controller that ends a step exactly on every edge of every run's schedules.

    It expects the solver's error to be one number, already divided by the tolerance.
    """

    stop: Array
    longest: Array
    shortest: Array

    def wrap(self, direction: Any) -> "SharedStep":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> tuple[Array, _State]:
        wanted = lax.stop_gradient(jnp.minimum(_FIRST_STEP * self.stop, self.longest))
        return _end(args, t0, wanted), _State(wanted, jnp.zeros_like(wanted))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        t0, t1, error = lax.stop_gradient((t0, t1, y_error))
        keep, log_error = error <= 1, jnp.log(jnp.maximum(error, 1e-10))
        gain = 1 / error_order - 0.75 * _DAMPING
        factor = _SAFETY * jnp.exp(_DAMPING * controller_state.log_error - gain * log_error)
        wanted = (t1 - t0) * jnp.clip(factor, 0.2, 10)
        if args.edges():
            # A step cut short by an edge says little about the next one.
            cut = keep & (t1 < t0 + controller_state.wanted) & (factor > 1)
            wanted = jnp.where(cut, jnp.maximum(wanted, controller_state.wanted), wanted)
        t = jnp.where(keep, t1, t0)
        wanted = lax.stop_gradient(
            jnp.clip(wanted, shortest_step(t, self.shortest) / 2, self.longest)
        )
        log_error = jnp.where(keep, jnp.maximum(log_error, -9), controller_state.log_error)
        jumps = [jnp.any(edges == t) for edges in args.edges(jumps_only=True)]
        made_jump = jnp.stack(jumps).any() if jumps else False
        state = _State(wanted, log_error)
        return keep, t, _end(args, t, wanted), made_jump, state, diffrax.RESULTS.successful


class EqualSteps(diffrax.AbstractStepSizeController):
    """Exactly `count` steps from 0 to `stop`."""

    stop: Array
    count: Array

    def wrap(self, direction: Any) -> "EqualSteps":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> tuple[Array, Array]:
        return self.stop / self.count, jnp.ones_like(self.stop)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        index = controller_state + 1
        end = self.stop * (index / self.count)
        return True, t1, end, False, index, diffrax.RESULTS.successful


def _end(block: Block, t: Array, wanted: Array) -> Array:
    end = t + wanted
    for edges in lax.stop_gradient(block.edges()):
        end = jnp.minimum(end, jnp.where(edges > t, edges, jnp.inf).min())
    return end
