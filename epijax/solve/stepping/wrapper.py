"""The base of solvers that add one thing to another solver."""

from collections.abc import Callable

import diffrax
import equinox as eqx
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.shapes import Scalar, State, Time
from epijax.solve.stepping.stepper import Jumped, Step, Stepper
from epijax.status import Status

OK = int(Status.OK)


class Wrapper(Stepper):
    """Delegates everything but `step` to `solver`."""

    solver: diffrax.AbstractSolver

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:
        return self.solver.interpolation_cls

    def order(self, terms: diffrax.ODETerm) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: diffrax.ODETerm) -> PyTree:
        return self.solver.error_order(terms)

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> PyTree:
        return self.solver.init(terms, t0, t1, y0, args)


class TracedOnce(Wrapper):
    """diffrax traces a step several times over, which under `jit` costs no more than once."""

    @eqx.filter_jit
    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: PyTree,
        made_jump: Jumped,
    ) -> Step[PyTree]:
        return self.solver.step(terms, t0, t1, y0, args, solver_state, made_jump)
