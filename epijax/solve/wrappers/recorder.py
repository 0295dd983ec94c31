"""The solver that follows schedules and keeps summaries."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from epijax.solve import quartic, summaries
from epijax.solve.block import Block
from epijax.solve.request import Request, Tally
from epijax.solve.shapes import PerRun, Scalar, Share, State, Time
from epijax.solve.steppers.base import Dense, Jumped, Step
from epijax.solve.steppers.interpolation import Interpolation
from epijax.solve.summaries import Moment
from epijax.solve.switches import Gaps, switches
from epijax.solve.wrappers.base import Wrapper


class Recording(NamedTuple):
    inner: PyTree
    tally: Tally
    roughness: PerRun | None


class _WithIntegrals(Interpolation):
    """The state, and after it the integrals so far."""

    state: diffrax.AbstractLocalInterpolation
    before: State
    integrands: list[State]

    def at(self, x: Share) -> State:
        h = self.t1 - self.t0
        so_far = self.before + h * quartic.integral(self.integrands, x)
        return jnp.concatenate([self.state.evaluate(self.t0 + x * h), so_far])


class Recorder(Wrapper):
    """Gives each step one smooth piece of the schedules, and adds the step to the summaries.

    Step times are shared by the runs and not differentiated, so the gradient with respect to the
    start of a lockdown would be zero. At each jump in the rates this therefore adds what is zero in
    value, but has the derivative of delaying the jump.

    Attributes:
        equal_steps: The steps ignore the edges, so a step gets the schedules' means over it.
    """

    request: Request = eqx.field(static=True)
    equal_steps: bool = eqx.field(static=True)
    stop: Scalar

    @property
    def interpolation_cls(self) -> Callable[..., Interpolation]:
        plain = cast(Callable[..., Interpolation], self.solver.interpolation_cls)

        def with_integrals(
            t0: Scalar, t1: Scalar, state: Dense, **integrals: PyTree
        ) -> Interpolation:
            return _WithIntegrals(t0, t1, plain(t0=t0, t1=t1, **state), **integrals)

        return with_integrals if self.request.cumulative else plain

    def init(
        self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block
    ) -> Recording:
        block = args.during(t0)
        inner = self.solver.init(terms, t0, t1, y0, block)
        rough = jnp.zeros_like(y0[0]) if summaries.needs_refining(self.request, block) else None
        return Recording(inner, summaries.start(self.request, block, t0, y0, self.stop), rough)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: Recording,
        made_jump: Jumped,
    ) -> Step[Recording]:
        block = args.across(t0, t1) if self.equal_steps else args.during(t0)
        y0, solver_state = self.over_edge(args, t0, y0, solver_state, made_jump)
        before, tally, rough = solver_state
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, block, before, made_jump
        )
        first, last = Moment(block, t0, y0), Moment(block, t1, y1)
        solution: Any = self.solver.interpolation_cls(t0=t0, t1=t1, **dense)
        samples = summaries.sample(self.request, first, last, solution.at)
        if self.request.cumulative:
            integrands = summaries.integrand(tally, samples, t0, t1)
            dense = {"state": dense, "before": tally.integral, "integrands": integrands}
        tally = summaries.add_step(tally, samples, t0, t1)
        rough = None if rough is None else summaries.roughness(tally, samples, t0, t1, y1)
        state = Recording(inner, tally, rough)
        if self._delays and (start := switches(self.request.watched, *first)):
            thrown = start.thrown(switches(self.request.watched, *last).gap)
            y1, state = lax.cond(
                thrown.any(),
                lambda: self._switch(terms, first, last, before, state, thrown),
                lambda: (y1, state),
            )
        return y1, error, dense, state, result

    @property
    def _delays(self) -> bool:
        return self.request.differentiation != "none" and not self.equal_steps

    def over_edge(
        self, block: Block, t: Time, y: State, state: Recording, made_jump: Jumped
    ) -> tuple[State, Recording]:
        """The start of a step, with the derivative of delaying any schedule's jump at `t`."""
        if not (self._delays and any(edges.ndim == 2 for edges in block.edges(jumps_only=True))):
            return y, state
        return lax.cond(made_jump, lambda: self._edge(block, t, y, state), lambda: (y, state))

    def jump(self, before: Moment, after: Moment, t: PerRun, state: Recording) -> Recording:
        """A memory solver's state once the rates have jumped, at `t`, from `before` to `after`."""
        if self._delays:
            velocity, delay = self._velocity(before, state.inner), t - lax.stop_gradient(t)
            _, state = self._delayed(before, after, velocity, delay, state)
        return state._replace(inner=state.inner._replace(slope=after.block.rates(*after[1:])))

    def _edge(self, block: Block, t: Scalar, y: State, state: Recording) -> tuple[State, Recording]:
        edges = jnp.concatenate([edges for edges in block.edges() if edges.ndim == 2])
        before = Moment(block.during(jnp.nextafter(lax.stop_gradient(t), 0)), t, y)
        delay = _mean(edges - lax.stop_gradient(edges), edges == t)
        velocity = self._velocity(before, state.inner)
        return self._delayed(before, Moment(block.during(t), t, y), velocity, delay, state)

    def _switch(
        self,
        terms: diffrax.ODETerm,
        first: Moment,
        last: Moment,
        before: PyTree,
        state: Recording,
        thrown: Bool[Array, "switches runs"],
    ) -> tuple[State, Recording]:
        """The step from `first` to `last` is an instant long, or else will be refused."""
        watched, velocity = self.request.watched, self._velocity(first, before)
        start, (block, t, y, along) = (
            switches(watched, *first),
            lax.stop_gradient((*first, velocity)),
        )

        def gap(t: Scalar, y: State) -> Gaps:
            return switches(watched, block, t, y).gap

        _, speed = jax.jvp(gap, (t, y), (jnp.ones_like(t), along))
        # One switch can throw another by making its gap jump; the time is then the first one's.
        own = thrown & (start.distance < 10 * abs(speed) * (last.t - t)) & jnp.isfinite(speed)
        delay = _mean((lax.stop_gradient(start.gap) - start.gap) / jnp.where(own, speed, 1), own)
        y1, state = self._delayed(first, last, velocity, delay, state)
        if hasattr(self.solver, "kick"):
            return y1, state
        return y1, state._replace(inner=self.solver.init(terms, last.t, last.t, y1, last.block))

    def _velocity(self, moment: Moment, state: PyTree) -> State:
        """dy/dt just before the moment, which with memory is not the rate."""
        return state.velocity if hasattr(self.solver, "kick") else moment.block.rates(*moment[1:])

    def _delayed(
        self, before: Moment, after: Moment, velocity: State, delay: PerRun, state: Recording
    ) -> tuple[State, Recording]:
        impulse = delay * (before.block.rates(*before[1:]) - after.block.rates(*after[1:]))
        tally = summaries.delay_jump(self.request, state.tally, before, after, velocity, delay)
        if hasattr(self.solver, "kick"):  # With memory, an impulse goes into the past.
            return after.y, Recording(
                self.solver.kick(state.inner, impulse), tally, state.roughness
            )
        return after.y + impulse, state._replace(tally=tally)


def _mean(values: Gaps, chosen: Bool[Array, "switches runs"]) -> PerRun:
    count = chosen.sum(axis=0, dtype=values.dtype)
    return jnp.where(chosen, values, 0).sum(axis=0) / jnp.maximum(count, 1)
