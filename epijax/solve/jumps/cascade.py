"""Firing all the events of one moment, and those that they set off in turn.

Of the events that are due, the first in the spec's order always goes next.

Events at one moment may have times with different derivatives. Each therefore has a *delay*, which
is zero but has the derivative of its own time less the moment's. The event acts on the state moved
on by that delay, and the result is moved back, which changes no value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.dynamics.arithmetic import evaluate_formula
from epijax.dynamics.block import Block
from epijax.dynamics.flow_rates import Transfers
from epijax.dynamics.request import Firings, Summaries
from epijax.model.events import Action
from epijax.numerics.linalg import any_row, population, row_sum
from epijax.numerics.moments import rounding, tangent
from epijax.numerics.shapes import Codes, Mask, PerRun, Quantity, Scalar, State
from epijax.solve.jumps.crossing import is_true
from epijax.solve.jumps.events import MANY_EVENTS, EventMask, Events, EventTimes, Log
from epijax.solve.stepping.controller import instant_at
from epijax.status import Status

MOST_FIRINGS = 50_000
_MOST_AT_ONCE = 30  # Moments with firings in a row, each within a hundred instants of the last.
_CHECKPOINTS = 4


class Fired(NamedTuple):
    """A block after some firings. Unless the events have delays, the last three are None.

    Attributes:
        delays: The delay that each event has, if a condition or another event makes it due.
        impulse: The effect of the delays on the integral of the rates, for a solver with memory.
        integral: Their effect on the integrals that are asked for.
    """

    log: Log
    y: State
    delays: EventTimes | None = None
    impulse: State | None = None
    integral: State | None = None

    @classmethod
    def nothing(cls, events: Events, log: Log, y: State, tally: Summaries) -> Self:
        """What stands for the firings of a step that has none."""
        if not events.have_delays:
            return cls(log, y)
        zeros = (log.firings.time, y if events.memory else None, tally.integral)
        return cls(log, y, *jax.tree.map(jnp.zeros_like, zeros))


@dataclass(frozen=True)
class Cascade:
    """One moment in some of the `runs` of a block.

    Attributes:
        before: The block with the schedules as they are just before the moment.
        block: The block with the schedules as they are just after it, which the events read.
        until: The latest listed time that counts as this moment.
    """

    events: Events
    before: Block
    block: Block
    t: PerRun
    until: PerRun
    runs: Mask

    def fire(self, log: Log, y: State, delays: EventTimes | None, instant: Scalar) -> Fired:
        """Fire all that is due. `delays` are those of the conditions, or None to ignore delays."""
        events, t, before = self.events, self.t, log.firings.number
        state = Fired(events.following_times(log, self.block, t, y, self.runs), y, delays)
        if delays is not None:
            state = state._replace(
                impulse=jnp.zeros_like(y) if events.memory else None,
                integral=0 * self._integrands(log, y) if events.request.integrals else None,
            )
        everyone = range(len(events.actions))
        several = any(table.several for table in events.timetables)
        if several or self._affects_others(everyone) or len(everyone) > MANY_EVENTS:
            state = self._until_none_due(state)
        else:
            due = self._due(state.log)
            for index in everyone:
                state = self._turn(
                    state, due & self._only(index) & (state.log.failure == 0), [index]
                )
        log = state.log
        fired = any_row(log.firings.number > before)
        streak = jnp.where(fired, (log.streak + 1) * (t - log.last <= 100 * instant), log.streak)
        log = log.failing(streak > _MOST_AT_ONCE, Status.ENDLESS)
        return state._replace(log=log._replace(last=jnp.where(fired, t, log.last), streak=streak))

    def _until_none_due(self, state: Fired) -> Fired:
        def any_due(state: Fired) -> Mask:
            return self._due(state.log).any()

        def fire_first(state: Fired) -> Fired:
            due = self._due(state.log)
            positions = jnp.arange(len(due))[:, None]
            first = due & (positions == jnp.where(due, positions, len(due)).min(axis=0))
            return self._turn(state, first, range(len(due)))

        if self.events.request.differentiation == "reverse":
            return eqxi.while_loop(
                any_due, fire_first, state, kind="checkpointed", checkpoints=_CHECKPOINTS
            )
        return lax.while_loop(any_due, fire_first, state)

    def _due(self, log: Log) -> EventMask:
        due = self.events.turned_true(log)
        if self.events.have_times:
            due |= self.events.next_times(log) <= self.until
        return due & self.runs

    def _only(self, index: int) -> np.ndarray:
        return (np.arange(len(self.events.actions)) == index)[:, None]

    def _affects_others(self, indices: Sequence[int]) -> bool:
        """Whether these events change anything that a condition or a time reads."""
        actions = self.events.actions
        triggers = [own for action in actions for own in (*action.compared, *action.moving_times)]
        read = self.block.equations.reads(triggers, field=False)
        return any(not read.isdisjoint(actions[index].changed) for index in indices)

    def _turn(self, state: Fired, chosen: EventMask, indices: Sequence[int]) -> Fired:
        """Fire the `chosen` events, at most one for each run. All are among the `indices`."""
        events, block, t, go = self.events, self.block, self.t, any_row(chosen)
        log, y = state.log, state.y
        if state.delays is not None:
            delay = self._delay(state, chosen)
            rates = self._rates(log, y)
            t, y = t + delay, y if events.memory else y + delay * rates
        progress = list(log.progress)
        act = _act_if_any if len(indices) > MANY_EVENTS else _act
        for index in indices:
            log, y = act(events.actions[index], block, log, t, y, chosen[index])
            if (own := progress[index]) is not None:
                progress[index] = events.timetables[index].after_firing(own, t, chosen[index])
        first, count = log.firings
        firings = Firings(jnp.where(chosen & (count == 0), t, first), count + chosen)
        log = log._replace(armed=log.armed & ~chosen, progress=tuple(progress), firings=firings)
        log = log.failing(row_sum(firings.number) > MOST_FIRINGS, Status.ENDLESS)
        if self._affects_others(indices):
            log = events.following_times(self._retested(state, log, y, go), block, t, y, go)
        if state.delays is None:
            return Fired(log, y)

        after, waiting = self._rates(log, y), self._due(state.log) & ~chosen
        integral = state.integral
        if integral is not None:
            integral += delay * (self._integrands(state.log, state.y) - self._integrands(log, y))
        return Fired(
            log,
            y if events.memory else y - delay * after,
            jnp.where(waiting, state.delays, delay),
            None if state.impulse is None else state.impulse + delay * (rates - after),
            integral,
        )

    def _retested(self, before: Fired, log: Log, y: State, go: Mask) -> Log:
        """The log with the new truth of each test whose gap a firing has changed."""
        events, t, old_block = self.events, self.t, self.block.holding(before.log.held)
        old, new = (
            events.gaps(old_block, t, before.y),
            events.gaps(self.block.holding(log.held), t, y),
        )
        same = abs(new - old) < rounding(y) * events.sizes(old_block, t, before.y)
        changed = go & ~same & (new != old)
        return events.seeing(log, jnp.where(changed, is_true(new, events.strict), log.side))

    def _delay(self, state: Fired, chosen: EventMask) -> PerRun:
        """The delay of each run's chosen event. A time that is well past has that of its cause."""
        times = self.events.next_times(state.log)
        is_now = abs(times - self.t) <= 4 * instant_at(self.t, self.events.stop)
        delays = jnp.where(is_now, tangent(times - self.t), state.delays)  # type: ignore[arg-type]
        return row_sum(jnp.where(chosen, delays, 0))

    def _rates(self, log: Log, y: State) -> State:
        block, t, y = lax.stop_gradient((self.before.holding(log.held), self.t, y))
        return _finite(block.rates(t, y))

    def _integrands(self, log: Log, y: State) -> State:
        block, t, y = lax.stop_gradient((self.before.holding(log.held), self.t, y))
        return _finite(block.measure(self.events.request.integrals, t, y))


def _finite(values: State) -> State:
    """The values with 0 for what is not finite, so that a delay times them is still zero."""
    return jnp.where(jnp.isfinite(values), values, 0)


def _act_if_any(
    action: Action, block: Block, log: Log, t: PerRun, y: State, go: Mask
) -> tuple[Log, State]:
    """`_act` in a branch of its own. XLA would otherwise repeat each event in all later ones."""

    def acted() -> tuple[dict[str, Quantity], Codes, State]:
        after, moved = _act(action, block, log, t, y, go)
        return after.held, after.failure, moved

    held, failure, new = lax.cond(go.any(), acted, lambda: (log.held, log.failure, y))
    return log._replace(held=held, failure=failure), new


def _act(
    action: Action, block: Block, log: Log, t: PerRun, y: State, go: Mask
) -> tuple[Log, State]:
    """Move the people and set the values of one event, in the runs that `go`."""
    equations, system = block.equations, block.equations.system
    names = [name for formula in action.formulas for name in formula.names]

    def effects() -> tuple[dict[str, Quantity], dict[str, Quantity]]:
        scope = block.holding(log.held).measurable(t, y, names)
        sets = {
            name: jnp.asarray(evaluate_formula(own, scope), y.dtype) for name, own in action.sets
        }
        return sets, Transfers(action.moves)(scope)

    values, changes = block.guarded(effects, action.formulas)
    held = {name: jnp.where(go, values.get(name, old), old) for name, old in log.held.items()}
    for name in values.keys() & system.model.declared.keys():
        interval = system.model.declared[name].interval
        valid = jnp.isfinite(held[name]) & interval.holds(
            held[name], block.holding(held).scope(t, y, interval.names)
        )
        log = log.failing(go & ~valid.all(axis=range(valid.ndim - 1)), Status.INVALID)
    if system.rows.keys().isdisjoint(action.changed):
        return log._replace(held=held), y
    moved = {c: values.get(c, now + changes.get(c, 0)) for c, now in equations.split(y).items()}
    new = equations.state(moved, y.shape[-1])
    slack = 64 * float(jnp.finfo(y.dtype).eps) * population(y)
    log = log.failing(go & any_row(new < jnp.minimum(y, 0) - slack), Status.OVERDRAWN)
    log = log.failing(go & any_row(~jnp.isfinite(new)), Status.DIVERGED)
    return log._replace(held=held), jnp.where(go & (log.failure == 0), new, y)
