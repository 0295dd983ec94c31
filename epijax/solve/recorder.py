"""The solver that follows schedules and keeps summaries."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from epijax.solve.block import Block
from epijax.solve.summaries import Summaries, Tally
from epijax.solve.wrapper import Wrapper


class Recording(NamedTuple):
    inner: Any
    tally: Tally


class Recorder(Wrapper):
    """Gives each step one smooth piece of the schedules, and adds the step to the summaries.

    Attributes:
        moving_edges: Whether to carry derivatives with respect to the times of the schedules.
        equal_steps: The steps ignore the edges, so a step gets the schedules' means over it.
    """

    summaries: Summaries = eqx.field(static=True)
    moving_edges: bool = eqx.field(static=True)
    equal_steps: bool = eqx.field(static=True)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Block) -> Recording:
        block = args.during(t0)
        inner = self.solver.init(terms, t0, t1, y0, block)
        return Recording(inner, self.summaries.start(block, t0, y0))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        if self.equal_steps:
            block = args.across(t0, t1)
        else:
            block = args.during(t0)
            if self.moving_edges and any(edges.ndim == 2 for edges in args.edges()):
                same = (y0, solver_state)
                y0, solver_state = lax.cond(
                    made_jump, lambda: self._cross(args, t0, *same), lambda: same
                )
        inner, tally = solver_state
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, block, inner, made_jump
        )
        solution = self.interpolation_cls(t0=t0, t1=t1, **dense).evaluate
        tally = self.summaries.add_step(tally, block, (t0, t1), (y0, y1), solution)
        return y1, error, dense, Recording(inner, tally), result

    def _cross(self, block: Block, t: Array, y: Array, state: Recording) -> tuple[Array, Recording]:
        """Add what is zero in value, but has the derivative of delaying the jumps at `t`.

        Step times are shared by the runs and not differentiated, so without this the gradient
        with respect to the start of a lockdown would be zero.
        """
        edges = jnp.concatenate([edges for edges in block.edges() if edges.ndim == 2])
        here = edges == t
        shifts = jnp.where(here, edges - lax.stop_gradient(edges), 0)
        delay = shifts.sum(axis=0) / jnp.maximum(here.sum(axis=0, dtype=y.dtype), 1)
        before, after = block.during(jnp.nextafter(lax.stop_gradient(t), 0)), block.during(t)
        inner, velocity = state.inner, before.rates(t, y)
        impulse, start = delay * (velocity - after.rates(t, y)), y
        if hasattr(self.solver, "kick"):  # With memory, an impulse goes into the past.
            inner, velocity = self.solver.kick(inner, impulse)
        else:
            start = y + impulse
        tally = self.summaries.delay_jump(state.tally, (before, after), t, y, velocity, delay)
        return start, Recording(inner, tally)
