"""The Adams predictor-corrector (PECE) for Caputo equations, on equal steps.

It solves y(t) = y(0) + integral of K(t - s) f(s) ds, where K(u) = u^(order - 1) / Gamma(order) and
f is the rates. The *history* is a running convolution that turns the rates of all past steps into
that integral. Several runs are solved side by side, on the last axis of every array.
"""

import math
from typing import ClassVar, NamedTuple, Self

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from epijax.dynamics.block import Block
from epijax.numerics.shapes import PerRun, Scalar, State, Time
from epijax.solve.caputo.history import CompleteHistory, CompressedHistory, History
from epijax.solve.caputo.kernel import exponentials, gamma, step_weights
from epijax.solve.stepping.interpolation import LinearInterpolation
from epijax.solve.stepping.stepper import SUCCESSFUL, Jumped, Step, Stepper

_LEAST_LAG_RATIO = 2**17  # Up to this many steps, the compressed history has the same size.


class _State(NamedTuple):
    """What `Pece` keeps from one step to the next.

    Attributes:
        initial, initial_rates: y and f at t = 0.
        rates: f at the end of the last step.
        number: The number of the next step, from 1.
        sums: The predictor's and the corrector's sums over the past steps.
        history, jump_history: The states of the solver's two histories.
    """

    initial: State
    initial_rates: State
    rates: State
    number: Scalar
    sums: Float[Array, "2 rows runs"]
    history: PyTree
    jump_history: PyTree


class Pece(Stepper):
    """The explicit method of Diethelm, Ford and Freed (2002), on equal steps h.

        predict  y* = y(0) + sum over steps j <= n of the integral of K times f_j
        correct  y_{n+1} = y(0) + the same with f linear over each step, and f(y*) at the end

    Away from t = 0 its error goes as h^(1 + order).

    Attributes:
        orders: Each run's order.
        scale: h^order / Gamma(order).
        history: Turns f at the start of each past step into the predictor's and corrector's sums.
        jump_history: Corrects the corrector's sum where f jumps between two steps, as at the start
            of a lockdown, so that the jump costs no accuracy. It is None if f cannot jump.
    """

    orders: PerRun
    scale: PerRun
    history: History
    jump_history: History | None
    interpolation_cls: ClassVar = LinearInterpolation

    @classmethod
    def complete(cls, order: PerRun, h: Scalar, steps: int, *, jumps: bool = False) -> Self:
        """Return the solver for at most `steps` steps of size `h`, with the exact kernel.

        Args:
            jumps: Whether the rates may jump between two steps.
        """
        # `whole` integrates K over a past step, and `late` is the part that goes to f at its end.
        scale, lags = h**order / gamma(order), jnp.arange(1, steps + 2, dtype=order.dtype)
        whole, late = (scale * weights for weights in step_weights(order, lags[:, None]))
        predictor, corrector = whole[:-1], (whole - late)[:-1] + late[1:]
        history = CompleteHistory.from_weights(jnp.stack([predictor, corrector], axis=1))
        jump_history = CompleteHistory.from_weights(late[:, None]) if jumps else None
        return cls(order, scale, history, jump_history)

    @classmethod
    def compressed(cls, order: PerRun, h: Scalar, steps: int, *, jumps: bool = False) -> Self:
        """Return the solver for at most `steps` steps of size `h`, with a compressed history.

        The kernel of the past steps is then a sum of exponentials.

        Args:
            jumps: Whether the rates may jump between two steps.
        """
        lag_ratio = max(steps, _LEAST_LAG_RATIO)
        kernel = exponentials(order, h * lag_ratio, lag_ratio)
        ratios, *integrals = kernel.over_step(h)
        whole, late = (kernel.weights * (ratios * integral)[:, None] for integral in integrals)
        predictor, corrector = whole, whole - late + ratios[:, None] * late
        history = CompressedHistory(ratios, jnp.stack([predictor, corrector], axis=1))
        jump_history = CompressedHistory(ratios, late[:, None]) if jumps else None
        return cls(order, h**order / gamma(order), history, jump_history)

    def order(self, terms: diffrax.ODETerm) -> int:
        return 1

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> _State:
        rates, sums = terms.vf(t0, y0, args), jnp.zeros((2, *y0.shape), y0.dtype)
        jumps = self.jump_history and self.jump_history.empty(y0)
        return _State(y0, rates, rates, jnp.ones((), y0.dtype), sums, self.history.empty(y0), jumps)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: _State,
        made_jump: Jumped,
    ) -> Step[None, _State]:
        """Take the next step. There is no estimate of its error."""
        initial, initial_rates, rates, number, (predictor, corrector), history, jumps = solver_state
        if self.jump_history is not None:
            before, rates = rates, terms.vf(t0, y0, args)
            jumps, (mending,) = self.jump_history.push(jumps, before - rates)
            corrector += mending
        a, scale = self.orders, self.scale
        # Each f is weighted as the end of one step and the start of the next; the first ends none.
        corrector -= scale * step_weights(a, number)[1] * initial_rates
        guess = initial + predictor + scale / a * rates
        latest = 2 * (jnp.exp(a * math.log(2)) - 1) * rates + terms.vf(t1, guess, args)
        y1 = initial + corrector + scale / (a * (a + 1)) * latest
        history, sums = self.history.push(history, rates)
        end_rates = terms.vf(t1, y1, args)
        state = _State(initial, initial_rates, end_rates, number + 1, sums, history, jumps)
        return y1, None, {"y0": y0, "y1": y1}, state, SUCCESSFUL
