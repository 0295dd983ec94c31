"""Firing all the events that are due at one time, and those that they set off in turn.

For example, one event imports 100 cases, which makes `I > 50` true, so that a second event starts a
lockdown at the same time. Such a chain is a *cascade*.

A *block* is a model with several runs side by side. The `EventSolver` fires a cascade in the runs
that have an event, each at its own time. Of the events that are due, the first in the user's list
always goes next. An event's `Action` says whom it moves and what it sets. Its *triggers* are the
formulas of its times, or of the *tests* (comparisons) in its condition. A *schedule* changes a
parameter at given times.

Events that fire together may have times with different derivatives. Each therefore has a *delay*,
which is zero but has the derivative of its own time less that of the common time. The state is
advanced by delay * rates, the event is applied, and the result is taken back by delay * new rates.
That changes no value, and gives the right derivative.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from epijax.dynamics.arithmetic import evaluate_formula
from epijax.dynamics.block import Block
from epijax.dynamics.flow_rates import FlowField
from epijax.dynamics.request import Firings, Summaries
from epijax.model.events import Action
from epijax.numerics.linalg import any_row, population_scale, row_sum, zero_if_not_finite
from epijax.numerics.moments import relative_rounding, tangent_only
from epijax.numerics.shapes import Codes, Flag, Mask, PerRun, Quantity, Scalar, State
from epijax.solve.jumps.crossing import is_true
from epijax.solve.jumps.events import MANY_EVENTS, EventMask, Events, EventState, EventTimes
from epijax.status import Status

# A run is ENDLESS after so many firings in all, or after `_LONGEST_STREAK` cascades in a row that
# each come within a hundred instants of the one before.
_MOST_FIRINGS = 50_000
_LONGEST_STREAK = 30
_CHECKPOINTS = 4  # Of the loop over the events of one cascade, in reverse mode.


class Fired(NamedTuple):
    """A block's state after some events have fired.

    `delays`, `impulse` and `integral` are None unless `Events.have_delays`.

    Attributes:
        state: What the events have done so far.
        y: The compartments.
        delays: The delay that each event has, if a condition or another event makes it due.
        impulse: The effect of the delays on the integral of the rates, under Caputo memory.
        integral: The effect of the delays on the integrals that are asked for.
    """

    state: EventState
    y: State
    delays: EventTimes | None = None
    impulse: State | None = None
    integral: Float[Array, "integrals runs"] | None = None

    @classmethod
    def nothing(cls, events: Events, state: EventState, y: State, summaries: Summaries) -> Self:
        """Return a result in which nothing has fired, with the structure that a cascade gives."""
        if not events.have_delays:
            return cls(state, y)
        like = (state.firings.time, y if events.caputo else None, summaries.integral)
        return cls(state, y, *jax.tree.map(jnp.zeros_like, like))


@dataclass(frozen=True)
class Cascade:
    """Fires the events that are due at each run's time `t`, where the mask `runs` is true.

    Attributes:
        before: The block with the schedules as they are just before `t`.
        after: The block with the schedules as they are just after `t`, which the events read.
        until: The latest listed time that counts as `t`, from which it differs only by rounding.
    """

    events: Events
    before: Block
    after: Block
    t: PerRun
    until: PerRun
    runs: Mask

    def fire(
        self, state: EventState, y: State, delays: EventTimes | None, instant: Scalar
    ) -> Fired:
        """Fire events until none is due, starting from the compartments `y`.

        Args:
            delays: The delays of the events' conditions, or None to ignore delays.
            instant: The shortest time that the solver resolves. A run fails as ENDLESS if its
                cascades keep coming within 100 instants of each other.
        """
        events, t, count_before = self.events, self.t, state.firings.number
        fired = Fired(events.with_times_updated(state, self.after, t, y, self.runs), y, delays)
        if delays is not None:
            fired = fired._replace(
                impulse=jnp.zeros_like(y) if events.caputo else None,
                integral=0 * self._integrands(state, y) if events.request.integrals else None,
            )
        indices = range(len(events.actions))
        several = any(table.several for table in events.timetables)
        if several or self._can_change_triggers(indices) or len(indices) > MANY_EVENTS:
            fired = self._fire_until_none_due(fired)
        else:  # No event can make another due, so one pass over them is enough.
            due = self._due(fired.state)
            for index in indices:
                is_this = (np.arange(len(indices)) == index)[:, None]
                fired = self._fire_one(fired, due & is_this & (fired.state.failure == 0), [index])
        state = fired.state
        any_fired = any_row(state.firings.number > count_before)
        longer_streak = (state.streak + 1) * (t - state.last_fired <= 100 * instant)
        streak = jnp.where(any_fired, longer_streak, state.streak)
        state = state.with_failure(streak > _LONGEST_STREAK, Status.ENDLESS)
        last_fired = jnp.where(any_fired, t, state.last_fired)
        return fired._replace(state=state._replace(last_fired=last_fired, streak=streak))

    def _fire_until_none_due(self, fired: Fired) -> Fired:
        """Fire each run's first due event until none is left, in a differentiable loop."""

        def any_due(fired: Fired) -> Flag:
            return self._due(fired.state).any()

        def fire_first(fired: Fired) -> Fired:
            due = self._due(fired.state)
            positions = jnp.arange(len(due))[:, None]
            first = due & (positions == jnp.where(due, positions, len(due)).min(axis=0))
            return self._fire_one(fired, first, range(len(due)))

        if self.events.request.differentiation == "reverse":
            return eqxi.while_loop(
                any_due, fire_first, fired, kind="checkpointed", checkpoints=_CHECKPOINTS
            )
        return lax.while_loop(any_due, fire_first, fired)

    def _due(self, state: EventState) -> EventMask:
        """Return the events whose condition has turned true, or whose next time has come."""
        due = self.events.turned_true(state)
        if self.events.have_times:
            due |= self.events.next_times(state) <= self.until
        return due & self.runs

    def _can_change_triggers(self, indices: Sequence[int]) -> bool:
        """Return whether the events at `indices` change anything that any trigger reads."""
        read = self.after.equations.reads(self.events.triggers, field=False)
        return any(not read.isdisjoint(self.events.actions[index].changed) for index in indices)

    def _fire_one(self, fired: Fired, chosen: EventMask, indices: Sequence[int]) -> Fired:
        """Fire the `chosen` events, at most one for each run.

        `indices` lists the events that may be chosen, and only those are traced.
        """
        events, block, t, runs = self.events, self.after, self.t, any_row(chosen)
        state, y = fired.state, fired.y
        if fired.delays is not None:
            delay, old_rates = self._delay(state, fired.delays, chosen), self._rates(state, y)
            t, y = t + delay, y if events.caputo else y + delay * old_rates
        positions = list(state.positions)
        apply = _apply_in_branch if len(indices) > MANY_EVENTS else _apply
        for index in indices:
            state, y = apply(events.actions[index], block, state, t, y, chosen[index])
            position = positions[index]
            if position is not None:
                positions[index] = events.timetables[index].after_firing(position, t, chosen[index])
        first_time, count = state.firings
        firings = Firings(jnp.where(chosen & (count == 0), t, first_time), count + chosen)
        armed = state.armed & ~chosen
        state = state._replace(armed=armed, positions=tuple(positions), firings=firings)
        state = state.with_failure(row_sum(firings.number) > _MOST_FIRINGS, Status.ENDLESS)
        if self._can_change_triggers(indices):
            state = self._retested(fired, state, y, runs)
            state = events.with_times_updated(state, block, t, y, runs)
        if fired.delays is None:
            return Fired(state, y)

        new_rates, waiting = self._rates(state, y), self._due(fired.state) & ~chosen
        impulse, integral = fired.impulse, fired.integral
        if integral is not None:
            jump = self._integrands(fired.state, fired.y) - self._integrands(state, y)
            integral += delay * jump
        y = y if events.caputo else y - delay * new_rates
        # An event that this one makes due inherits its delay.
        delays = jnp.where(waiting, fired.delays, delay)
        if impulse is not None:
            impulse += delay * (old_rates - new_rates)
        return Fired(state, y, delays, impulse, integral)

    def _retested(self, before: Fired, state: EventState, y: State, runs: Mask) -> EventState:
        """Return the state with the new truth of each test whose sides a firing has changed."""
        events, t, old_block = self.events, self.t, self.after.with_assigned(before.state.assigned)
        old = events.gaps(old_block, t, before.y)
        new = events.gaps(self.after.with_assigned(state.assigned), t, y)
        same = abs(new - old) < relative_rounding(y) * events.sizes(old_block, t, before.y)
        changed = runs & ~same & (new != old)
        return events.with_truth(
            state, jnp.where(changed, is_true(new, events.strict), state.truth)
        )

    def _delay(self, state: EventState, delays: EventTimes, chosen: EventMask) -> PerRun:
        """Return the delay of each run's chosen event.

        An event whose listed time is now has the delay of that time. Any other event has its entry
        in `delays`. That includes an event whose time has just been moved into the past: it fires
        now, and so has the delay of whatever moved its time.
        """
        times = self.events.next_times(state)
        is_now = abs(times - self.t) <= 4 * self.events.span.instant(self.t)
        delays = jnp.where(is_now, tangent_only(times - self.t), delays)
        return row_sum(jnp.where(chosen, delays, 0))

    def _rates(self, state: EventState, y: State) -> State:
        """Return the rates under the values assigned so far, finite and without a derivative."""
        block, t, y = lax.stop_gradient((self.before.with_assigned(state.assigned), self.t, y))
        return zero_if_not_finite(block.rates(t, y))

    def _integrands(self, state: EventState, y: State) -> Float[Array, "integrals runs"]:
        """Return the requested integrals' integrands, finite and without a derivative."""
        block, t, y = lax.stop_gradient((self.before.with_assigned(state.assigned), self.t, y))
        return zero_if_not_finite(block.measure(self.events.request.integrals, t, y))


def _apply_in_branch(
    action: Action, block: Block, state: EventState, t: PerRun, y: State, runs: Mask
) -> tuple[EventState, State]:
    """Call `_apply` within a `cond`. XLA would otherwise repeat each event in all later ones."""

    def applied() -> tuple[dict[str, Quantity], Codes, State]:
        after, moved = _apply(action, block, state, t, y, runs)
        return after.assigned, after.failure, moved

    assigned, failure, new = lax.cond(
        runs.any(), applied, lambda: (state.assigned, state.failure, y)
    )
    return state._replace(assigned=assigned, failure=failure), new


def _apply(
    action: Action, block: Block, state: EventState, t: PerRun, y: State, runs: Mask
) -> tuple[EventState, State]:
    """Move the people and assign the values of one event, in the chosen `runs`.

    A run fails if a value leaves its range, or a compartment is overdrawn or is no longer finite.

    Returns:
        The events' state and the compartments afterwards.
    """
    equations, system = block.equations, block.equations.system
    names = [name for formula in action.formulas for name in formula.names]

    def effects() -> tuple[dict[str, Quantity], dict[str, Quantity]]:
        """Return the values that the event sets, and the net change that its moves make."""
        scope = block.with_assigned(state.assigned).scope_with_rt(t, y, names)
        values = {
            name: jnp.asarray(evaluate_formula(formula, scope), y.dtype)
            for name, formula in action.sets
        }
        return values, FlowField(action.moves)(scope)

    values, changes = block.guarded(effects, action.formulas)
    assigned = {
        name: jnp.where(runs, values.get(name, old), old) for name, old in state.assigned.items()
    }
    state = state._replace(assigned=assigned)
    for name in sorted(values.keys() & system.model.declared.keys()):
        interval = system.model.declared[name].interval
        bounds = block.with_assigned(assigned).scope(t, y, interval.names)
        valid = jnp.isfinite(assigned[name]) & interval.contains(assigned[name], bounds)
        state = state.with_failure(runs & ~valid.all(axis=range(valid.ndim - 1)), Status.INVALID)
    if system.rows.keys().isdisjoint(action.changed):
        return state, y
    compartments = {
        name: values.get(name, old + changes.get(name, 0))
        for name, old in equations.split_state(y).items()
    }
    new = equations.join_state(compartments, y.shape[-1])
    rounding = 64 * float(jnp.finfo(y.dtype).eps) * population_scale(y)
    state = state.with_failure(runs & any_row(new < jnp.minimum(y, 0) - rounding), Status.OVERDRAWN)
    state = state.with_failure(runs & any_row(~jnp.isfinite(new)), Status.DIVERGED)
    return state, jnp.where(runs & (state.failure == 0), new, y)
