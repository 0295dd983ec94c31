"""Almeida's implicit Grunwald-Letnikov scheme for Caputo equations, as printed.

It is from the paper "Dynamical analysis of a fractional SIR model with treatment and quarantine",
and is here to reproduce that paper's numbers. The state has the shape (rows, runs).
"""

from typing import ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.linalg import identity_like, invert, jacobian, matvec
from epijax.numerics.shapes import Count, Flag, Mask, PerRun, Scalar, State, Time
from epijax.solve.caputo.history import CompleteHistory
from epijax.solve.caputo.kernel import gamma
from epijax.solve.stepping.interpolation import LinearInterpolation
from epijax.solve.stepping.stepper import SUCCESSFUL, Jumped, Step, Stepper

_MOST_ITERATIONS = 50  # Of Newton's method, in one step.


class _State(NamedTuple):
    """What `Grunwald` keeps from one step to the next.

    Attributes:
        initial: y at t = 0.
        history: The past values of y, as `CompleteHistory` stores them.
        number: The number n of the next step, from 1.
    """

    initial: State
    history: PyTree
    number: Scalar


class Grunwald(Stepper):
    """Scheme (7) of Almeida, on equal steps h, with a = order and w_j = (-1)^j binomial(a, j):

        sum over j from 0 to n of w_j y_{n-j}  -  y_0 n^(-a) / Gamma(1 - a)  =  h^a f(t_n, y_n)

    It does not preserve constants: whatever h is, its first step multiplies them by
    a + 1 / Gamma(1 - a). That error fades only as h^(1 - a), so the scheme is of first order just
    when y_0 = 0 or a = 1. A run whose Newton iteration fails becomes NaN.

    Attributes:
        orders: Each run's order, a.
        scale: h^a.
        history: The running convolution that gives the scheme's sum over j from 1 to n.
    """

    orders: PerRun
    scale: PerRun
    history: CompleteHistory
    interpolation_cls: ClassVar = LinearInterpolation

    @classmethod
    def complete(cls, order: PerRun, h: Scalar, steps: int) -> Self:
        """Return the solver for at most `steps` steps of size `h`, which keeps its whole past."""
        j = jnp.arange(1, steps + 1, dtype=order.dtype)[:, None]
        weights = jnp.cumprod(1 - (1 + order) / j, axis=0)
        return cls(order, h**order, CompleteHistory.from_weights(weights[:, None]))

    def order(self, terms: diffrax.ODETerm) -> int:
        return 1

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> _State:
        return _State(y0, self.history.empty(y0), jnp.ones((), y0.dtype))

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
        """Solve the scheme for the next state by Newton's method. There is no error estimate."""
        initial, history, n = solver_state
        history, (past,) = self.history.push(history, y0)
        a = self.orders
        known = initial * n**-a * (1 - a) / gamma(2 - a) - past
        tolerance = float(jnp.finfo(y0.dtype).eps) ** 0.6

        def newton(y: State, given: PyTree) -> tuple[State, Mask]:
            """Return the next iterate, and whether each run has yet to converge."""
            terms, args, scale, known = given
            matrix = identity_like(y) - scale * jacobian(lambda y: terms.vf(t1, y, args), y)
            inverse, _ = invert(lax.stop_gradient(matrix))
            change = matvec(inverse, known + scale * terms.vf(t1, y, args) - y)
            return y + change, abs(change).max(axis=0) > tolerance * abs(y).max(axis=0)

        # Iterate without derivatives; one more iteration from the root has the right ones.
        given = (terms, args, self.scale, known)
        frozen = eqx.combine(lax.stop_gradient(eqx.filter(given, eqx.is_array)), given)

        def goes_on(carry: tuple[State, Mask, Count]) -> Flag:
            _, unsettled, iterations = carry
            return unsettled.any() & (iterations < _MOST_ITERATIONS)

        def iterate(carry: tuple[State, Mask, Count]) -> tuple[State, Mask, Count]:
            y, _, iterations = carry
            return *newton(y, frozen), iterations + 1

        first = lax.stop_gradient(y0), jnp.ones(y0.shape[1:], bool), jnp.asarray(0)
        root, _, _ = lax.while_loop(goes_on, iterate, first)
        y1, unsettled = newton(root, given)
        y1 = jnp.where(unsettled, jnp.nan, y1)
        state = _State(initial, history, n + 1)
        return y1, None, {"y0": y0, "y1": y1}, state, SUCCESSFUL
