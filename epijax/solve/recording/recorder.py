"""The innermost wrapper of a stepper, which follows schedules and accumulates the summaries.

A *stepper* is a numerical method, such as Tsit5. A *block* is a model with several runs side by
side, and a `Snapshot` is a block with a time and a state. The *summaries* are the peaks and
integrals that the *request* lists.

Two kinds of jump in the rates are handled here. A *schedule* changes a parameter at given times,
its *edges*, and is one smooth *piece* between them. A *switch*, such as `I > limit` in a rate,
*flips* when its *gap*, here `I - limit`, passes zero. The *delay* of a jump at time t is `t -
stop_gradient(t)`: zero, but with the derivative of t. Its *impulse*, delay * (old rates - new
rates), is the first-order effect of the delay on the state. A third kind, an *event* such as a
lockdown, is fired by the wrapper around this one, which calls `add_impulse` and
`after_caputo_event`.

For a fractional (*Caputo*) equation the stepper is an `ImpulseStepper`. Its state is an integral
over the *history* of past rates, so the rates are not dy/dt, and impulses go into that history.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from epijax.dynamics.block import Block
from epijax.dynamics.request import SolveRequest, Summaries
from epijax.dynamics.switches import Gaps, Switches, find_switches
from epijax.numerics import quartic
from epijax.numerics.shapes import PerRun, Scalar, Share, State, Time
from epijax.solve.recording import jump_derivatives
from epijax.solve.recording.edges import Edge, pass_edges
from epijax.solve.recording.summaries import (
    Snapshot,
    add_step,
    first_summaries,
    integrands,
    needs_error_control,
    relative_error,
    sample_step,
)
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.span import Span
from epijax.solve.stepping.stepper import DenseInfo, ImpulseStepper, Jumped, LocalError, Step
from epijax.solve.stepping.wrapper import Wrapper

SwitchMask = Bool[Array, "switches runs"]


class RecorderState(NamedTuple):
    """What the `Recorder` keeps from one step to the next.

    Attributes:
        inner: The stepper's state.
        summary_error: Each run's relative error in the last step's summaries, or None if only
            compartments are summarised, whose error the stepper estimates.
    """

    inner: PyTree
    summaries: Summaries
    summary_error: PerRun | None


class _WithIntegrals(Interpolation):
    """Dense output whose rows are the state, and after it the integrals so far."""

    state: diffrax.AbstractLocalInterpolation
    integrals_at_t0: Float[Array, "integrals runs"]
    integrands: list[Float[Array, "integrals runs"]]

    def at_share(self, x: Share) -> State:
        """Return the rows at the fraction `x` of the step, from 0 at its start to 1 at its end."""
        h = self.t1 - self.t0
        so_far = self.integrals_at_t0 + h * quartic.integral(self.integrands, x)
        return jnp.concatenate([self.state.evaluate(self.t0 + x * h), so_far])


class Recorder(Wrapper):
    """Gives each step one smooth piece of the schedules, and adds the step to the summaries.

    Step times are shared by the runs and not differentiated, so the gradient with respect to the
    start of a lockdown would be zero. The recorder therefore adds each jump's impulse to the state,
    which changes no value but supplies that gradient.

    Attributes:
        equal_steps: Whether the steps have a fixed size, and so may contain edges. A stepwise
            schedule is then replaced by its mean over each step.
        carried: The summaries to go on from, or None to begin them at the start of the span.
    """

    request: SolveRequest = eqx.field(static=True)
    equal_steps: bool = eqx.field(static=True)
    span: Span
    carried: Summaries | None

    @property
    def interpolation_cls(self) -> Callable[..., Interpolation]:
        """The constructor of a step's dense output, as diffrax requires of a solver.

        It is the stepper's own, with rows added for the running integrals if those are saved.
        """
        of_state = cast(Callable[..., Interpolation], self.solver.interpolation_cls)

        def with_integrals(
            t0: Time, t1: Scalar, state: DenseInfo, **integrals: PyTree
        ) -> Interpolation:
            return _WithIntegrals(t0, t1, of_state(t0=t0, t1=t1, **state), **integrals)

        return with_integrals if self.request.cumulative else of_state

    def init(
        self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block
    ) -> RecorderState:
        block = args.during(t0)
        inner = self.solver.init(terms, t0, t1, y0, block)
        error = jnp.zeros_like(y0[0]) if needs_error_control(self.request, block) else None
        summaries = self.carried
        if summaries is None:
            summaries = first_summaries(self.request, Snapshot(block, t0, y0), self.span)
        return RecorderState(inner, summaries, error)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: RecorderState,
        made_jump: Jumped,
    ) -> Step[LocalError, RecorderState]:
        """Take the stepper's step, within which no schedule jumps, and update the summaries."""
        block = args.across(t0, t1) if self.equal_steps else args.during(t0)
        y0, solver_state = self.delay_edges(args, t0, y0, solver_state, made_jump)
        inner_before, summaries, summary_error = solver_state
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, block, inner_before, made_jump
        )
        first, last = Snapshot(block, t0, y0), Snapshot(block, t1, y1)
        solution: Any = self.solver.interpolation_cls(t0=t0, t1=t1, **dense)
        samples = sample_step(self.request, first, last, solution.at_share)
        if self.request.cumulative:
            values = integrands(summaries, samples, t0, t1)
            dense = {"state": dense, "integrals_at_t0": summaries.integral, "integrands": values}
        summaries = add_step(summaries, samples, t0, t1)
        if summary_error is not None:
            summary_error = relative_error(summaries, samples, t0, t1, y1)
        state = RecorderState(inner, summaries, summary_error)
        y1, state = self.delay_switches(terms, first, last, inner_before, state)
        return y1, error, dense, state, result

    def differentiates_edges(self, block: Block) -> bool:
        """Return whether the solve is differentiated, and an edge's time may be an input to it."""
        return self._adds_delays and bool(block.movable_schedules)

    def delay_edges(
        self, block: Block, t: Time, y: State, state: RecorderState, made_jump: Jumped
    ) -> tuple[State, RecorderState]:
        """Return `y` and `state` with the effect of delaying any edges at `t`, a step's start."""
        if not self.differentiates_edges(block):
            return y, state
        return lax.cond(made_jump, lambda: self._over_edges(block, t, y, state), lambda: (y, state))

    def flipped_switches(self, first: Snapshot, last: Snapshot) -> SwitchMask | None:
        """Return the switches that flip between two points, or None if no derivative needs them."""
        at_first: Switches | None = None
        if self._adds_delays:
            at_first = find_switches(self.request.summarised, *first)
        if at_first is None:
            return None
        return at_first.flipped(find_switches(self.request.summarised, *last).gap)

    def delay_switches(
        self,
        terms: diffrax.ODETerm,
        first: Snapshot,
        last: Snapshot,
        inner_before: PyTree,
        state: RecorderState,
    ) -> tuple[State, RecorderState]:
        """Return `last.y` and `state` with the effect of delaying the flips within a step.

        Args:
            inner_before: The stepper's state at `first`.
            state: The recorder's state at `last`.
        """
        flipped = self.flipped_switches(first, last)
        if flipped is None:
            return last.y, state
        return lax.cond(
            flipped.any(),
            lambda: self._over_switches(terms, first, last, inner_before, state, flipped),
            lambda: (last.y, state),
        )

    def after_caputo_event(
        self, before: Snapshot, after: Snapshot, t: PerRun, state: RecorderState
    ) -> RecorderState:
        """Return the recorder's state after an event at `t` has set new values of parameters.

        An ordinary stepper just starts again after an event. A Caputo stepper must keep its
        history, so it is told the new rates instead, and the event's impulse joins the history.
        """
        assert isinstance(self.solver, ImpulseStepper)
        if self._adds_delays:
            velocity, delay = self._velocity(before, state.inner), t - lax.stop_gradient(t)
            summaries = jump_derivatives.with_peak_after(self.request, state.summaries, after)
            impulse, summaries = self._effect_of_delay(before, after, velocity, delay, summaries)
            _, state = self.add_impulse(after.y, state._replace(summaries=summaries), impulse)
        return state._replace(inner=self.solver.with_rates(state.inner, after.rates()))

    def add_impulse(
        self, y: State, state: RecorderState, impulse: State
    ) -> tuple[State, RecorderState]:
        """Add an impulse to the compartments `y`, or under Caputo memory to the history."""
        if isinstance(self.solver, ImpulseStepper):
            return y, state._replace(inner=self.solver.add_impulse(state.inner, impulse))
        return y + impulse, state

    @property
    def _adds_delays(self) -> bool:
        """Whether to add impulses. With equal steps, the schedules' means carry the derivatives."""
        return self.request.differentiation != "none" and not self.equal_steps

    def _over_edges(
        self, block: Block, t: Scalar, y: State, state: RecorderState
    ) -> tuple[State, RecorderState]:
        """Add the effect of delaying each edge at `t`, one edge after another."""

        def add_edge(carry: tuple[State, Summaries], edge: Edge) -> tuple[State, Summaries]:
            """Add one edge's effect to the total impulse and to the summaries."""
            impulse, summaries = carry
            here = y if isinstance(self.solver, ImpulseStepper) else y + impulse
            before, after = Snapshot(edge.before, t, here), Snapshot(edge.after, t, here)
            velocity = self._velocity(before, state.inner)
            more, summaries = self._effect_of_delay(before, after, velocity, edge.delay, summaries)
            return impulse + more, summaries

        after_all = Snapshot(block.during(t), t, y)
        summaries = jump_derivatives.with_peak_after(self.request, state.summaries, after_all)
        reverse = self.request.differentiation == "reverse"
        carry = jnp.zeros_like(y), summaries
        impulse, summaries = pass_edges(block, t, add_edge, carry, reverse=reverse)
        return self.add_impulse(y, state._replace(summaries=summaries), impulse)

    def _over_switches(
        self,
        terms: diffrax.ODETerm,
        first: Snapshot,
        last: Snapshot,
        inner_before: PyTree,
        state: RecorderState,
        flipped: SwitchMask,
    ) -> tuple[State, RecorderState]:
        """Add the effect of delaying the switches that have `flipped` between two points.

        The step between the points is very short, or else the `SwitchSolver` will reject it. A
        switch flips when its gap g passes zero, so by the implicit function theorem its delay is
        the change in g, divided by -dg/dt.
        """
        watched, velocity = self.request.summarised, self._velocity(first, inner_before)
        start = find_switches(watched, *first)
        block, t, y, direction = lax.stop_gradient((*first, velocity))

        def gap(t: Time, y: State) -> Gaps:
            return find_switches(watched, block, t, y).gap

        _, dg_dt = jax.jvp(gap, (t, y), (jnp.ones_like(t), direction))
        # One switch can flip another by making its gap jump. A switch is a cause only if its gap
        # was near enough to zero to get there in this step, with a tenfold margin on its speed.
        causes = flipped & (start.distance < 10 * abs(dg_dt) * (last.t - t)) & jnp.isfinite(dg_dt)
        delays = (lax.stop_gradient(start.gap) - start.gap) / jnp.where(causes, dg_dt, 1)
        delay = _mean_over(causes, delays)
        impulse, summaries = self._effect_of_delay(first, last, velocity, delay, state.summaries)
        y1, state = self.add_impulse(last.y, state._replace(summaries=summaries), impulse)
        if isinstance(self.solver, ImpulseStepper):
            return y1, state
        # The stepper reuses its last rates in the next step, and they must see the impulse.
        return y1, state._replace(inner=self.solver.init(terms, last.t, last.t, y1, last.block))

    def _velocity(self, point: Snapshot, inner: PyTree) -> State:
        """Return dy/dt just before `point`, where the stepper's state is `inner`.

        For an ordinary equation dy/dt is the rates. For a Caputo equation it depends on the whole
        history, so the stepper estimates it.
        """
        if isinstance(self.solver, ImpulseStepper):
            return self.solver.velocity(inner)
        return point.rates()

    def _effect_of_delay(
        self,
        before: Snapshot,
        after: Snapshot,
        velocity: State,
        delay: PerRun,
        summaries: Summaries,
    ) -> tuple[State, Summaries]:
        """Return the impulse that delaying a jump gives to the state, and the summaries then."""
        old, new = before.rates(), after.rates()
        summaries = jump_derivatives.delay_summaries(
            self.request, summaries, before, after, velocity, delay
        )
        return jump_derivatives.impulse(delay, old, new), summaries


def _mean_over(chosen: SwitchMask, values: Gaps) -> PerRun:
    """Return each run's mean of the values of the `chosen` switches, or 0 if it has none."""
    count = chosen.sum(axis=0, dtype=values.dtype)
    return jnp.where(chosen, values, 0).sum(axis=0) / jnp.maximum(count, 1)
