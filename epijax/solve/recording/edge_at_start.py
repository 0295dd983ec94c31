"""The wrapper that gives a derivative to the time of a schedule's edge at the start of a solve.

An *edge* is a time at which a scheduled parameter changes. The `Recorder`, a solver that this one
wraps, adds the derivative with respect to that time at the start of any step for which diffrax's
`made_jump` is true. That flag is false in the first step, so without this wrapper a lockdown that
starts on day 0 would have no gradient in its start time.
"""

import diffrax
import jax.numpy as jnp
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.shapes import Scalar, State, Time
from epijax.solve.stepping.span import Span
from epijax.solve.stepping.stepper import Jumped, LocalError, Step
from epijax.solve.stepping.wrapper import Wrapper


class EdgeAtStart(Wrapper):
    """Sets `made_jump` for an edge at the start, as the step size controller does for later edges.

    Attributes:
        span: The interval of time that the solve covers.
    """

    span: Span

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: PyTree,
        made_jump: Jumped,
    ) -> Step[LocalError, PyTree]:
        start = self.span.start
        has_edge = jnp.stack(
            [schedule.has_edge(start) for schedule in args.movable_schedules.values()]
        ).any()
        made_jump = made_jump | ((t0 == start) & has_edge)
        return self.solver.step(terms, t0, t1, y0, args, solver_state, made_jump)
