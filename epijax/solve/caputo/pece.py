"""The Adams predictor-corrector, with its memory complete or compressed."""

from typing import Any, ClassVar, NamedTuple, Self

import diffrax
import jax.numpy as jnp
from jax import Array

from epijax.solve.caputo.kernel import exponentials, gamma, past_step_weights
from epijax.solve.caputo.memory import Complete, Compressed, Memory

_LEAST_SPAN = 2**17  # Up to this many steps, `fast` keeps the same number of terms.


class _State(NamedTuple):
    start: Array
    slope: Array
    memory: Any
    past: Array


class Pece(diffrax.AbstractSolver):
    """The explicit method of Diethelm, Ford and Freed (2002), on equal steps h.

        predict  y* = y(0) + sum over steps j <= n of the integral of K times f_j
        correct  y_{n+1} = y(0) + the same with f linear over each step, and f(y*) at the end

    Away from t = 0 its error goes as h^(1 + order). The value of f at the start of a step is kept
    apart from that at the end of the step before, so a jump between steps costs no accuracy.

    Attributes:
        fraction: Each run's order.
        local: The weight h^order / Gamma(order + 2).
        memory: Turns f at the start and end of each past step into the two sums over the past.
    """

    fraction: Array
    local: Array
    memory: Memory
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @classmethod
    def complete(cls, order: Array, h: Array, steps: int) -> Self:
        """For at most `steps` steps of size `h`, with the exact kernel."""
        weights = h**order * _arrange(*past_step_weights(order, steps))
        return cls(order, h**order / gamma(order + 2), Complete.of(weights))

    @classmethod
    def compressed(cls, order: Array, h: Array, steps: int) -> Self:
        """The same, with the kernel of the past steps as a sum of exponentials."""
        span = max(steps, _LEAST_SPAN)
        kernel = exponentials(order, h * span, span)
        decay, whole, start = (column[:, None] for column in kernel.step(h))
        factors = _arrange(kernel.weights * decay * whole, kernel.weights * decay * start)
        return cls(order, h**order / gamma(order + 2), Compressed(decay[:, 0], factors))

    def order(self, terms: Any) -> int:
        return 1

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> _State:
        past = jnp.zeros((2, *y0.shape), y0.dtype)
        return _State(y0, terms.vf(t0, y0, args), self.memory.empty(y0), past)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        start, slope, memory, (predictor, corrector) = solver_state
        if made_jump is not False:
            slope = terms.vf(t0, y0, args)
        guess = start + predictor + self.local * (1 + self.fraction) * slope
        y1 = start + corrector + self.local * (self.fraction * slope + terms.vf(t1, guess, args))
        end_slope = terms.vf(t1, y1, args)
        state = _State(start, end_slope, *self.memory.push(memory, jnp.stack([slope, end_slope])))
        return y1, None, {"y0": y0, "y1": y1}, state, diffrax.RESULTS.successful


def _arrange(whole: Array, start: Array) -> Array:
    """Weights by (lag or term, predictor or corrector, start or end of the step, run)."""
    return jnp.stack(
        [jnp.stack([whole, jnp.zeros_like(whole)], 1), jnp.stack([start, whole - start], 1)], 1
    )
