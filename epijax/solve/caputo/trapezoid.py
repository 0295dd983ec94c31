"""The default Caputo solver: the product trapezoidal rule, on steps of any size.

It solves y(t) = y(0) + integral of K(t - s) f(s) ds, where f is the rates, and the kernel K(u) =
u^(order - 1) / Gamma(order) is taken as a sum of exponentials for all the past steps. That
*compresses* the history to one integral for each exponential. Several runs are solved side by side,
on the last axis of every array.
"""

from typing import ClassVar, NamedTuple, Self

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.dynamics.block import Block
from epijax.numerics.linalg import identity_like, invert, jacobian, matvec
from epijax.numerics.shapes import PerRun, Scalar, Share, State, Time
from epijax.solve.caputo.kernel import Exponentials, exponentials, gamma
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.stepper import SUCCESSFUL, ImpulseStepper, Jumped, Step


class _State(NamedTuple):
    """What `Trapezoid` keeps from one step to the next.

    Attributes:
        initial: y at t = 0.
        rates: f at the end of the last step.
        history: For each exponential of the kernel, the integral of it times f so far.
        velocity: The mean of dy/dt over the last step.
        last_step: The size of that step.
    """

    initial: State
    rates: State
    history: Float[Array, "terms rows runs"]
    velocity: State
    last_step: Scalar


class _Interpolation(Interpolation):
    """The line from `y0` to `y1`, less x (1 - x) `bend`, at the fraction x of the step."""

    y0: State
    y1: State
    bend: State

    def at_share(self, x: Share) -> State:
        return (1 - x) * self.y0 + x * (self.y1 - (1 - x) * self.bend)


class Trapezoid(ImpulseStepper, diffrax.AbstractAdaptiveSolver):
    """The implicit product trapezoidal rule, with f linear over each step, by one Newton step.

    It is of second order and A-stable. Each exponential of the kernel carries its part of the past
    forward exactly, over a step of any size. The error estimate is how far the solution bends away
    from a straight line within the step, which the global error is proportional to.

    Attributes:
        orders: Each run's order.
        divisor: Gamma(order + 2).
        kernel: K as a sum of exponentials.
    """

    orders: PerRun
    divisor: PerRun
    kernel: Exponentials
    interpolation_cls: ClassVar = _Interpolation

    @classmethod
    def compressed(cls, order: PerRun, horizon: Scalar, lag_ratio: float) -> Self:
        """Return the solver for times up to `horizon`, and steps down to `horizon / lag_ratio`."""
        return cls(order, gamma(order + 2), exponentials(order, horizon, lag_ratio))

    def order(self, terms: diffrax.ODETerm) -> int:
        return 2

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> _State:
        history = jnp.zeros((len(self.kernel.rates), *y0.shape), y0.dtype)
        rates = terms.vf(t0, y0, args)
        return _State(y0, rates, history, jnp.zeros_like(y0), jnp.zeros((), y0.dtype))

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: _State,
        made_jump: Jumped,
    ) -> Step[State, _State]:
        """Take one step, from a guess that continues the last step in a straight line."""
        initial, rates, history, velocity, last_step = solver_state
        if made_jump is not False:
            rates = jnp.where(made_jump, terms.vf(t0, y0, args), rates)
        h = t1 - t0
        decay, whole, late = (column[:, None, None] for column in self.kernel.over_step(h))
        # The weight of f at the end of this step. That of f at its start is `order` times as much.
        weight = jnp.exp(self.orders * jnp.log(h)) / self.divisor
        known = initial + (self.kernel.weights[:, None] * decay * history).sum(axis=0)
        known += weight * self.orders * rates

        guess = y0 + h * velocity
        guessed_rates = terms.vf(t1, guess, args)
        matrix = jacobian(lambda y: terms.vf(t1, y, args), guess)
        inverse, _ = invert(identity_like(y0) - weight * matrix)
        change = matvec(inverse, known + weight * guessed_rates - guess)
        y1, end_rates = guess + change, guessed_rates + matvec(matrix, change)

        history = decay * history + (whole - late) * rates + late * end_rates
        bend = change * (h / (h + last_step))
        state = _State(initial, end_rates, history, (y1 - y0) / h, h)
        return y1, bend, {"y0": y0, "y1": y1, "bend": bend}, state, SUCCESSFUL

    def add_impulse(self, state: _State, impulse: State) -> _State:
        """Add `impulse`, a rate times a short time, to the history at the present time.

        Every exponential is 1 at lag 0, so each one's integral gains the whole impulse.
        """
        return state._replace(history=state.history + impulse)

    def with_rates(self, state: _State, rates: State) -> _State:
        """Return the state in which the next step starts from these rates."""
        return state._replace(rates=rates)

    def velocity(self, state: _State) -> State:
        """Return the mean of dy/dt over the last step."""
        return state.velocity
