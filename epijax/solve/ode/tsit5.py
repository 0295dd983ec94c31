"""The default explicit solver."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from epijax.dynamics.block import Block
from epijax.numerics.linalg import combine
from epijax.numerics.shapes import Scalar, Share, State, Time
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.stepper import SUCCESSFUL, Jumped, Step, Stepper

_TABLEAU = diffrax.Tsit5.tableau


class _Interpolation(Interpolation):
    y0: State
    slopes: list[State]

    def at(self, x: Share) -> State:
        # Tsitouras's quartic weights, in his factored form.
        weights = [
            -1.0530884977290216
            * (x - 1.3299890189751412)
            * (x * x - 1.4364028541716351 * x + 0.7139816917074209),
            0.1017 * x * (x * x - 2.1966568338249754 * x + 1.2949852507374631),
            2.490627285651252793 * x * (x * x - 2.38535645472061657 * x + 1.57803468208092486),
            -16.54810288924490272 * x * (x - 1.21712927295533244) * (x - 0.61620406037800089),
            47.37952196281928122 * x * (x - 1.203071208372362603) * (x - 0.658047292653547382),
            -34.87065786149660974 * x * (x - 1.2) * (x - 2 / 3),
            2.5 * x * (x - 1) * (x - 0.6),
        ]
        return self.y0 + (self.t1 - self.t0) * x * combine(weights, self.slopes)


def _once(compute: Callable[[], State], t: Scalar) -> State:
    """On a CPU, XLA would repeat this sum in each rate that reads it, but not out of a branch."""
    shape = jax.eval_shape(compute)
    return lax.platform_dependent(
        cpu=lambda: lax.cond(t >= 0, compute, lambda: jnp.full_like(shape, jnp.nan)),
        default=compute,
    )


class UnrolledTsit5(Stepper, diffrax.AbstractAdaptiveSolver):
    """The 5(4) Runge-Kutta pair of Tsitouras (2011), as in `diffrax.Tsit5`.

    The stages are written out instead of scanned over a buffer, so that XLA fuses each one.

    Attributes:
        branches: Whether to use `_once`, which makes a derivative slower to compile.
    """

    branches: bool = eqx.field(static=True, default=False)
    interpolation_cls: ClassVar = _Interpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return 5

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: State,
        made_jump: Jumped,
    ) -> Step[State]:
        h, slopes = t1 - t0, [solver_state]
        if made_jump is not False:
            slopes = [lax.cond(made_jump, lambda: terms.vf(t0, y0, args), lambda: solver_state)]

        def state(row: list[float]) -> State:
            return y0 + combine([h * weight for weight in row], slopes)

        for row, node in zip(_TABLEAU.a_lower, _TABLEAU.c.tolist(), strict=True):
            once = self.branches and 1 < len(slopes) < 6
            y = _once(partial(state, row.tolist()), t1) if once else state(row.tolist())
            slopes.append(terms.vf(t0 + node * h, y, args))
        error = combine([h * weight for weight in _TABLEAU.b_error.tolist()], slopes)
        return y, error, {"y0": y0, "slopes": slopes}, slopes[-1], SUCCESSFUL
