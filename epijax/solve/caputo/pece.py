"""The Adams predictor-corrector, with its memory complete or compressed."""

import math
from typing import ClassVar, NamedTuple, Self

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from epijax.dynamics.block import Block
from epijax.numerics.shapes import PerRun, Scalar, State, Time
from epijax.solve.caputo.history import CompleteHistory, CompressedHistory, History
from epijax.solve.caputo.kernel import exponentials, gamma, step_weights
from epijax.solve.stepping.interpolation import Straight
from epijax.solve.stepping.stepper import SUCCESSFUL, Jumped, Step, Stepper

_LEAST_SPAN = 2**17  # Up to this many steps, `fast` keeps the same number of terms.


class _State(NamedTuple):
    start: State
    first_slope: State
    slope: State
    taken: Scalar
    past: Float[Array, "2 rows runs"]
    memory: PyTree
    jumps: PyTree


class Pece(Stepper):
    """The explicit method of Diethelm, Ford and Freed (2002), on equal steps h.

        predict  y* = y(0) + sum over steps j <= n of the integral of K times f_j
        correct  y_{n+1} = y(0) + the same with f linear over each step, and f(y*) at the end

    Away from t = 0 its error goes as h^(1 + order).

    Attributes:
        fraction: Each run's order.
        scale: h^order / Gamma(order).
        memory: Turns f at the start of each past step into the predictor's and corrector's sums.
        jumps: Mends the corrector's sum where f at the end of a step is not f at the start of the
            next, so that a jump between steps costs no accuracy.
    """

    fraction: PerRun
    scale: PerRun
    memory: History
    jumps: History | None
    interpolation_cls: ClassVar = Straight

    @classmethod
    def complete(cls, order: PerRun, h: Scalar, steps: int, *, jumps: bool = False) -> Self:
        """For at most `steps` steps of size `h`, with the exact kernel."""
        scale, lags = h**order / gamma(order), jnp.arange(1, steps + 2, dtype=order.dtype)
        whole, late = (scale * weights for weights in step_weights(order, lags[:, None]))
        memory = CompleteHistory.of(jnp.stack([whole[:-1], (whole - late)[:-1] + late[1:]], axis=1))
        return cls(order, scale, memory, CompleteHistory.of(late[:, None]) if jumps else None)

    @classmethod
    def compressed(cls, order: PerRun, h: Scalar, steps: int, *, jumps: bool = False) -> Self:
        """The same, with the kernel of the past steps as a sum of exponentials."""
        span = max(steps, _LEAST_SPAN)
        kernel = exponentials(order, h * span, span)
        ratios, *integrals = kernel.step(h)
        whole, late = (kernel.weights * (ratios * integral)[:, None] for integral in integrals)
        memory = CompressedHistory(
            ratios, jnp.stack([whole, whole - late + ratios[:, None] * late], 1)
        )
        scale = h**order / gamma(order)
        return cls(
            order, scale, memory, CompressedHistory(ratios, late[:, None]) if jumps else None
        )

    def order(self, terms: diffrax.ODETerm) -> int:
        return 1

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> _State:
        slope, past = terms.vf(t0, y0, args), jnp.zeros((2, *y0.shape), y0.dtype)
        jumps = self.jumps and self.jumps.empty(y0)
        return _State(y0, slope, slope, jnp.ones((), y0.dtype), past, self.memory.empty(y0), jumps)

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
        start, first_slope, slope, count, (predictor, corrector), memory, jumps = solver_state
        if self.jumps is not None:
            before, slope = slope, terms.vf(t0, y0, args)
            jumps, (mending,) = self.jumps.push(jumps, before - slope)
            corrector += mending
        a, scale = self.fraction, self.scale
        # Each f is weighted as the end of one step and the start of the next; the first ends none.
        corrector -= scale * step_weights(a, count)[1] * first_slope
        guess = start + predictor + scale / a * slope
        latest = 2 * (jnp.exp(a * math.log(2)) - 1) * slope + terms.vf(t1, guess, args)
        y1 = start + corrector + scale / (a * (a + 1)) * latest
        memory, past = self.memory.push(memory, slope)
        state = _State(start, first_slope, terms.vf(t1, y1, args), count + 1, past, memory, jumps)
        return y1, None, {"y0": y0, "y1": y1}, state, SUCCESSFUL
