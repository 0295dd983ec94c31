"""The compressed kernel on steps of any size."""

from typing import ClassVar, NamedTuple, Self

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.dynamics.block import Block
from epijax.numerics.linalg import identity, invert, jacobian, multiply
from epijax.numerics.shapes import PerRun, Scalar, Share, State, Time
from epijax.solve.caputo.kernel import Exponentials, exponentials, gamma
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.stepper import SUCCESSFUL, Jumped, Step, Stepper


class _State(NamedTuple):
    start: State
    slope: State
    terms: Float[Array, "terms rows runs"]
    velocity: State
    last_step: Scalar


class _Interpolation(Interpolation):
    y0: State
    y1: State
    bend: State

    def at(self, x: Share) -> State:
        return (1 - x) * self.y0 + x * (self.y1 - (1 - x) * self.bend)


class Trapezoid(Stepper, diffrax.AbstractAdaptiveSolver):
    """The implicit product trapezoidal rule: `Pece`'s corrector, solved by one Newton step.

    It is of second order and A-stable. Each exponential of the kernel carries its part of the past
    forward exactly, over a step of any size. The error estimate is how far the solution bends away
    from a straight line within the step, which the global error is proportional to.
    """

    fraction: PerRun
    divisor: PerRun
    kernel: Exponentials
    interpolation_cls: ClassVar = _Interpolation

    @classmethod
    def compressed(cls, order: PerRun, horizon: Scalar, span: float) -> Self:
        """For times up to `horizon`, and steps down to `horizon / span`."""
        return cls(order, gamma(order + 2), exponentials(order, horizon, span))

    def order(self, terms: diffrax.ODETerm) -> int:
        return 2

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> _State:
        past = jnp.zeros((len(self.kernel.rates), *y0.shape), y0.dtype)
        return _State(y0, terms.vf(t0, y0, args), past, jnp.zeros_like(y0), jnp.zeros((), y0.dtype))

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
        start, slope, past, velocity, last_step = solver_state
        if made_jump is not False:
            slope = jnp.where(made_jump, terms.vf(t0, y0, args), slope)
        h = t1 - t0
        decay, whole, late = (column[:, None, None] for column in self.kernel.step(h))
        local = jnp.exp(self.fraction * jnp.log(h)) / self.divisor
        known = start + (self.kernel.weights[:, None] * decay * past).sum(axis=0)
        known += local * self.fraction * slope

        guess = y0 + h * velocity
        guessed_slope = terms.vf(t1, guess, args)
        matrix = jacobian(lambda y: terms.vf(t1, y, args), guess)
        inverse, _ = invert(identity(y0) - local * matrix)
        change = multiply(inverse, known + local * guessed_slope - guess)
        y1, end_slope = guess + change, guessed_slope + multiply(matrix, change)

        past = decay * past + (whole - late) * slope + late * end_slope
        bend = change * (h / (h + last_step))
        state = _State(start, end_slope, past, (y1 - y0) / h, h)
        return y1, bend, {"y0": y0, "y1": y1, "bend": bend}, state, SUCCESSFUL

    def kick(self, state: _State, impulse: State) -> _State:
        """Add an instant's worth of f to the past."""
        return state._replace(terms=state.terms + impulse)
