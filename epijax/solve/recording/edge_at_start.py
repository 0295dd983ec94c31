"""Lets a schedule's edge at t = 0 have a derivative."""

import diffrax
import jax.numpy as jnp
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.shapes import Scalar, State, Time
from epijax.solve.stepping.stepper import Jumped, Step
from epijax.solve.stepping.wrapper import Wrapper


class EdgeAtStart(Wrapper):
    """Tells the solver of an edge at t = 0, as the controller does of those at which steps end."""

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
        at_start = jnp.stack([own.times[1] == 0 for own in args.movable.values()]).any()
        made_jump = made_jump | ((t0 == 0) & at_start)
        return self.solver.step(terms, t0, t1, y0, args, solver_state, made_jump)
