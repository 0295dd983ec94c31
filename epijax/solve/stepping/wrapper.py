"""The base of *wrappers*: diffrax solvers that add one thing to the solver within them."""

from collections.abc import Callable

import diffrax
import equinox as eqx
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.shapes import Scalar, State, Time
from epijax.solve.stepping.stepper import Jumped, Step, Stepper
from epijax.status import Status

OK = int(Status.OK)  # As a plain integer, which leaves the dtype of an array of statuses as it is.


class Wrapper(Stepper):
    """A solver that delegates to the inner `solver`. A subclass defines `step`."""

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
    """Puts `step` under `jit`, so that diffrax's several calls of it share one trace."""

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
    ) -> Step[PyTree, PyTree]:
        return self.solver.step(terms, t0, t1, y0, args, solver_state, made_jump)
