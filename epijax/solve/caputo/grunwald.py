"""Almeida's implicit Grunwald-Letnikov scheme, as printed."""

from typing import ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.linalg import identity, invert, jacobian, multiply
from epijax.numerics.shapes import Mask, PerRun, Scalar, State, Time
from epijax.solve.caputo.history import CompleteHistory
from epijax.solve.caputo.kernel import gamma
from epijax.solve.stepping.interpolation import Straight
from epijax.solve.stepping.stepper import SUCCESSFUL, Jumped, Step, Stepper

_MOST_ITERATIONS = 50


class _State(NamedTuple):
    start: State
    memory: PyTree
    taken: Scalar


class Grunwald(Stepper):
    """Scheme (7) of Almeida, on equal steps h, with a = order and w_j = (-1)^j binomial(a, j):

        sum over j from 0 to n of w_j y_{n-j}  -  y_0 n^(-a) / Gamma(1 - a)  =  h^a f(t_n, y_n)

    It does not preserve constants: whatever h is, its first step multiplies them by
    a + 1 / Gamma(1 - a). That error fades only as h^(1 - a), so the scheme is of first order just
    when y_0 = 0 or a = 1. A run whose Newton iteration fails becomes NaN.
    """

    fraction: PerRun
    local: PerRun
    memory: CompleteHistory
    interpolation_cls: ClassVar = Straight

    @classmethod
    def complete(cls, order: PerRun, h: Scalar, steps: int) -> Self:
        """For at most `steps` steps of size `h`."""
        j = jnp.arange(1, steps + 1, dtype=order.dtype)[:, None]
        weights = jnp.cumprod(1 - (1 + order) / j, axis=0)
        return cls(order, h**order, CompleteHistory.of(weights[:, None]))

    def order(self, terms: diffrax.ODETerm) -> int:
        return 1

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> _State:
        return _State(y0, self.memory.empty(y0), jnp.ones((), y0.dtype))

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
        start, memory, n = solver_state
        memory, (past,) = self.memory.push(memory, y0)
        a = self.fraction
        known = start * n**-a * (1 - a) / gamma(2 - a) - past
        tolerance = float(jnp.finfo(y0.dtype).eps) ** 0.6

        def newton(y: State, given: PyTree) -> tuple[State, Mask]:
            """The next iterate, and whether each run has yet to settle."""
            terms, args, local, known = given
            matrix = identity(y) - local * jacobian(lambda y: terms.vf(t1, y, args), y)
            inverse, _ = invert(lax.stop_gradient(matrix))
            change = multiply(inverse, known + local * terms.vf(t1, y, args) - y)
            return y + change, abs(change).max(axis=0) > tolerance * abs(y).max(axis=0)

        # Iterate without derivatives; one more iteration from the root has the right ones.
        given = (terms, args, self.local, known)
        frozen = eqx.combine(lax.stop_gradient(eqx.filter(given, eqx.is_array)), given)
        root, _, _ = lax.while_loop(
            lambda carry: carry[1].any() & (carry[2] < _MOST_ITERATIONS),
            lambda carry: (*newton(carry[0], frozen), carry[2] + 1),
            (lax.stop_gradient(y0), jnp.ones(y0.shape[1:], bool), 0),
        )
        y1, unsettled = newton(root, given)
        y1 = jnp.where(unsettled, jnp.nan, y1)
        state = _State(start, memory, n + 1)
        return y1, None, {"y0": y0, "y1": y1}, state, SUCCESSFUL
