"""The default explicit solver. Its state has the shape (rows, runs), as all solvers' have."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from epijax.dynamics.block import Block
from epijax.numerics.linalg import weighted_sum
from epijax.numerics.shapes import Scalar, Share, State, Time
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.stepper import SUCCESSFUL, Jumped, Step, Stepper

_TABLEAU = diffrax.Tsit5.tableau


class _Interpolation(Interpolation):
    """The method's own dense output of order 4, from the rates at its seven `stages`."""

    y0: State
    stages: list[State]

    def at_share(self, x: Share) -> State:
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
        return self.y0 + (self.t1 - self.t0) * x * weighted_sum(weights, self.stages)


def _computed_once(compute: Callable[[], State], t: Scalar) -> State:
    """Return `compute()`, in a way that stops XLA from duplicating the computation on a CPU.

    XLA would fuse a copy of the computation into each rate that reads the result. It cannot fuse
    across a `cond`, so the computation is put in a branch that is always taken. The time `t` serves
    only to make a condition that XLA cannot tell is always true.
    """
    shape = jax.eval_shape(compute)
    return lax.platform_dependent(
        cpu=lambda: lax.cond(t > -jnp.inf, compute, lambda: jnp.full_like(shape, jnp.nan)),
        default=compute,
    )


class UnrolledTsit5(Stepper, diffrax.AbstractAdaptiveSolver):
    """The 5(4) Runge-Kutta pair of Tsitouras (2011), as in `diffrax.Tsit5`.

    The stages are written out instead of scanned over a buffer, so that XLA fuses each one. The
    solver's state is the rates at the end of the last step, which are the next step's first stage.

    Attributes:
        stages_in_branches: Whether the middle stages use `_computed_once`. That is quicker to run,
            but makes a derivative slower to compile.
    """

    stages_in_branches: bool = eqx.field(static=True, default=False)
    interpolation_cls: ClassVar = _Interpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return 5

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Time, y0: State, args: Block) -> State:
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
    ) -> Step[State, State]:
        """Take one step. After a jump in the rates, the first stage is computed afresh."""
        h, stages = t1 - t0, [solver_state]
        if made_jump is not False:
            stages = [lax.cond(made_jump, lambda: terms.vf(t0, y0, args), lambda: solver_state)]

        def stage_state(row: list[float]) -> State:
            """Return the state at which the next stage is evaluated, from its tableau `row`."""
            return y0 + weighted_sum([h * weight for weight in row], stages)

        for row, node in zip(_TABLEAU.a_lower, _TABLEAU.c.tolist(), strict=True):
            compute = partial(stage_state, row.tolist())
            in_branch = self.stages_in_branches and 1 < len(stages) < 6
            y = _computed_once(compute, t1) if in_branch else compute()
            stages.append(terms.vf(t0 + node * h, y, args))
        error = weighted_sum([h * weight for weight in _TABLEAU.b_error.tolist()], stages)
        return y, error, {"y0": y0, "stages": stages}, stages[-1], SUCCESSFUL
