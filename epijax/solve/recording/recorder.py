"""The solver that follows schedules and keeps summaries."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from epijax.dynamics.block import Block
from epijax.dynamics.request import SolveRequest, Summaries
from epijax.dynamics.switches import Gaps, switches
from epijax.numerics import quartic
from epijax.numerics.shapes import PerRun, Scalar, Share, State, Time
from epijax.solve.recording import jump_derivatives, summaries
from epijax.solve.recording.edges import Edge, pass_edges
from epijax.solve.recording.summaries import Moment
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.stepper import Dense, Jumped, Step
from epijax.solve.stepping.wrapper import Wrapper


class Recording(NamedTuple):
    inner: PyTree
    tally: Summaries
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

    request: SolveRequest = eqx.field(static=True)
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
        y1, state = self.over_switches(terms, first, last, before, Recording(inner, tally, rough))
        return y1, error, dense, state, result

    def thrown(self, first: Moment, last: Moment) -> Bool[Array, "switches runs"] | None:
        """Return the switches thrown between two moments, or None if no derivative needs them."""
        if not (self._delays and (start := switches(self.request.watched, *first))):
            return None
        return start.thrown(switches(self.request.watched, *last).gap)

    def over_switches(
        self, terms: diffrax.ODETerm, first: Moment, last: Moment, before: PyTree, state: Recording
    ) -> tuple[State, Recording]:
        """The end of a step, with the derivative of delaying any switch thrown within it."""
        if (thrown := self.thrown(first, last)) is None:
            return last.y, state
        return lax.cond(
            thrown.any(),
            lambda: self._switch(terms, first, last, before, state, thrown),
            lambda: (last.y, state),
        )

    @property
    def _delays(self) -> bool:
        return self.request.differentiation != "none" and not self.equal_steps

    def moves_edges(self, block: Block) -> bool:
        """Return whether derivatives in the times of the block's schedules are added at edges."""
        return self._delays and bool(block.movable)

    def over_edge(
        self, block: Block, t: Time, y: State, state: Recording, made_jump: Jumped
    ) -> tuple[State, Recording]:
        """The start of a step, with the derivative of delaying any schedule's jump at `t`."""
        if not self.moves_edges(block):
            return y, state
        return lax.cond(made_jump, lambda: self._edge(block, t, y, state), lambda: (y, state))

    def jump(self, before: Moment, after: Moment, t: PerRun, state: Recording) -> Recording:
        """A memory solver's state once the rates have jumped, at `t`, from `before` to `after`."""
        if self._delays:
            velocity, delay = self._velocity(before, state.inner), t - lax.stop_gradient(t)
            state = state._replace(
                tally=jump_derivatives.with_peak_after(self.request, state.tally, after)
            )
            _, state = self._delayed(before, after, velocity, delay, state)
        return state._replace(inner=state.inner._replace(slope=after.block.rates(*after[1:])))

    def _edge(self, block: Block, t: Scalar, y: State, state: Recording) -> tuple[State, Recording]:
        def delay(carry: tuple[State, Summaries], edge: Edge) -> tuple[State, Summaries]:
            impulse, tally = carry
            here = y if self._has_memory else y + impulse
            before, after = Moment(edge.before, t, here), Moment(edge.after, t, here)
            velocity = self._velocity(before, state.inner)
            more, tally = self._effect(before, after, velocity, edge.delay, tally)
            return impulse + more, tally

        tally = jump_derivatives.with_peak_after(
            self.request, state.tally, Moment(block.during(t), t, y)
        )
        reverse = self.request.differentiation == "reverse"
        impulse, tally = pass_edges(block, t, delay, (jnp.zeros_like(y), tally), reverse=reverse)
        return self._pushed(y, impulse, state._replace(tally=tally))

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
        if self._has_memory:
            return y1, state
        return y1, state._replace(inner=self.solver.init(terms, last.t, last.t, y1, last.block))

    def _velocity(self, moment: Moment, state: PyTree) -> State:
        """dy/dt just before the moment, which with memory is not the rate."""
        return state.velocity if self._has_memory else moment.block.rates(*moment[1:])

    def _delayed(
        self, before: Moment, after: Moment, velocity: State, delay: PerRun, state: Recording
    ) -> tuple[State, Recording]:
        impulse, tally = self._effect(before, after, velocity, delay, state.tally)
        return self._pushed(after.y, impulse, state._replace(tally=tally))

    def _effect(
        self, before: Moment, after: Moment, velocity: State, delay: PerRun, tally: Summaries
    ) -> tuple[State, Summaries]:
        """Return the impulse that delaying a jump gives to the state, and the summaries then."""
        old, new = (block.rates(t, y) for block, t, y in (before, after))
        tally = jump_derivatives.delay_summaries(
            self.request, tally, before, after, velocity, delay
        )
        return jump_derivatives.gained(delay, old, new), tally

    def _pushed(self, y: State, impulse: State, state: Recording) -> tuple[State, Recording]:
        """Add an impulse to the state `y`, or with memory to the past."""
        if self._has_memory:
            solver: Any = self.solver
            return y, state._replace(inner=solver.kick(state.inner, impulse))
        return y + impulse, state

    @property
    def _has_memory(self) -> bool:
        return hasattr(self.solver, "kick")


def _mean(values: Gaps, chosen: Bool[Array, "switches runs"]) -> PerRun:
    count = chosen.sum(axis=0, dtype=values.dtype)
    return jnp.where(chosen, values, 0).sum(axis=0) / jnp.maximum(count, 1)
