"""A block's events, and which of them are due. `cascade.py` fires them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, groupby
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from epijax.dynamics.block import Block
from epijax.dynamics.request import Firings, SolveRequest
from epijax.dynamics.timetable import MovingTimes, Timetable, TimetablePosition
from epijax.expressions.formula import Formula
from epijax.model.events import Action, holds
from epijax.model.roles import Role
from epijax.numerics.shapes import Codes, Mask, PerRun, Quantity, Scalar, State, Time
from epijax.pytree import pytree, static
from epijax.solve.jumps.crossing import Gaps, Sides, is_true
from epijax.status import Status

MANY_EVENTS = 8
"""Beyond this, the program is arranged so that its time to compile grows only as their number."""

EventMask = Bool[Array, "events runs"]
EventTimes = Float[Array, "events runs"]


class Log(NamedTuple):
    """What the events have done so far.

    Attributes:
        held: The values that they set.
        side: Whether each of their tests counts as true.
        armed: Whether each one's condition has been false since it last fired.
        progress: How far each has come through its times, or None if it has a condition.
        streak: How many firings in a row came at the very moment of the `last`.
        failure: A status, or 0.
        grazed: Whether a threshold was only just crossed.
    """

    held: dict[str, Quantity]
    side: Sides
    armed: EventMask
    progress: tuple[TimetablePosition | None, ...]
    firings: Firings
    last: PerRun
    streak: Codes
    failure: Codes
    grazed: Mask

    def failing(self, runs: Mask, status: Status) -> "Log":
        """This log with the `runs` marked by `status`, unless they have already failed."""
        first = runs & (self.failure == 0)
        return self._replace(failure=jnp.where(first, int(status), self.failure))


@pytree
class Events:
    """The events of a block. The methods take that block as it is during one step.

    A condition is made of *tests*, each a comparison of two sides. A test's *gap* is the
    difference of its sides, which is above zero where it is true.

    Attributes:
        memory: Whether the solver has Caputo memory.
        has_switches: Whether derivatives pass through the times of switches in the rates.
    """

    timetables: tuple[Timetable, ...]
    stop: Scalar
    request: SolveRequest = static()
    memory: bool = static()
    has_switches: bool = static()

    def first_log(self, block: Block) -> Log:
        """The log at t = 0, before any event has fired."""
        y, system, width = block.initial, block.equations.system, block.width
        zero = jnp.zeros(width, y.dtype)
        names = [name for a in self.actions for name, _ in a.sets if name not in system.rows]
        held = {n: jnp.broadcast_to(block.parameters[n], (*system.shape(n), width)) for n in names}
        now = block.during(zero[0]).holding(held)
        gaps, none = self.gaps(now, zero[0], y), jnp.zeros((len(self.actions), width), jnp.int32)
        is_time = np.array([action.condition_is_time for action in self.actions])[:, None]
        progress = tuple(
            None if table.action.logic is not None else table.start(moving, zero)
            for table, moving in zip(self.timetables, self.moving_times(now, y), strict=True)
        )
        return Log(
            held=held,
            side=is_true(gaps, self.strict),
            armed=~(is_time & self.conditions(gaps > 0)),  # A time before 0 is passed over.
            progress=progress,
            firings=Firings(jnp.full(none.shape, jnp.nan, y.dtype), none),
            last=zero - jnp.inf,
            streak=none[0],
            failure=none[0],
            grazed=none[0] > 0,
        )

    @property
    def differentiated(self) -> bool:
        return self.request.differentiation != "none"

    @property
    def have_times(self) -> bool:
        """Whether any event has `at` in place of a condition."""
        return any(action.logic is None for action in self.actions)

    @property
    def have_delays(self) -> bool:
        """Whether derivatives are taken, and two things with times of their own can coincide."""
        several = len(self.timetables) > 1 or self.timetables[0].several
        return self.differentiated and (several or self.has_switches)

    def read_time(self, block: Block) -> bool:
        """Whether any condition reads the time itself."""
        equations = block.equations
        return not equations.reads(self.compared, field=False).isdisjoint(equations.clock)

    def read_state(self, block: Block) -> np.ndarray:
        """Whether each test reads a compartment, as a column."""
        tests, roles = [test for a in self.actions for test in a.tests], block.equations.roles
        own = [Role.STATE in roles.of((*test.high.names, *test.low.names)) for test in tests]
        return np.array(own, bool)[:, None]

    @property
    def actions(self) -> list[Action]:
        return [table.action for table in self.timetables]

    @property
    def compared(self) -> tuple[Formula, ...]:
        return tuple(formula for action in self.actions for formula in action.compared)

    @property
    def strict(self) -> np.ndarray:
        return np.array([test.strict for a in self.actions for test in a.tests], bool)[:, None]

    def gaps(self, block: Block, t: Time, y: State) -> Gaps:
        high, low = self._sides(block, t, y)
        return high - low

    def sizes(self, block: Block, t: Time, y: State) -> Gaps:
        high, low = self._sides(block, t, y)
        return abs(high) + abs(low)

    def _sides(self, block: Block, t: Time, y: State) -> tuple[Gaps, Gaps]:
        """The high and the low side of each test.

        A compartment that falls to a threshold, as in `V <= 0`, is followed below zero, where it
        otherwise counts as empty. Its gap then has no corner at the crossing.
        """
        if not self.compared:
            return y[:0], y[:0]

        def is_compartment(formula: Formula) -> bool:
            rows = block.equations.system.rows
            return formula.functions <= {"sum"} and formula.program[0] in rows

        lows = [
            (replace(block, floored=False) if plain else block).measure(tuple(group), t, y)
            for plain, group in groupby(self.compared[1::2], is_compartment)
        ]
        return block.measure(self.compared[::2], t, y), jnp.concatenate(lows)

    def conditions(self, side: Sides) -> EventMask:
        if len(self.actions) > MANY_EVENTS:
            return self._conditions_by_logic(side)
        never = jnp.zeros(side.shape[-1], bool)
        return jnp.stack(
            [
                never if a.logic is None else holds(a.logic, list(side[own]))
                for a, own in self.tests_by_action()
            ]
        )

    def _conditions_by_logic(self, side: Sides) -> EventMask:
        """As `conditions`, with one array for all the events that combine their tests alike."""
        logics = [action.logic for action in self.actions]
        rows = [np.arange(len(side))[own] for _, own in self.tests_by_action()]
        found = jnp.zeros((len(logics), side.shape[-1]), bool)
        for logic in dict.fromkeys(own for own in logics if own is not None):
            alike = [index for index, own in enumerate(logics) if own == logic]
            tests = [side[column] for column in np.array([rows[index] for index in alike]).T]
            places = np.cumsum([own == logic for own in logics]).clip(1) - 1
            is_alike = np.array([own == logic for own in logics])[:, None]
            found |= is_alike & holds(logic, tests)[places]
        return found

    def allowed(self, log: Log) -> EventMask:
        once = np.array([action.once for action in self.actions])[:, None]
        return (~once | (log.firings.number == 0)) & (log.failure == 0)

    def watched(self, log: Log) -> Sides:
        """The tests of the events that may yet fire."""
        if len(self.actions) > MANY_EVENTS:
            counts = [len(action.tests) for action in self.actions]
            return self.allowed(log)[np.repeat(np.arange(len(counts)), counts)]
        pairs = zip(self.allowed(log), self.actions, strict=True)
        return jnp.concatenate([jnp.tile(own, (len(action.tests), 1)) for own, action in pairs])

    def next_times(self, log: Log) -> EventTimes:
        """When each event with `at` is next due, and infinity for the others."""
        never = jnp.full_like(log.last, jnp.inf)
        pairs = zip(self.timetables, log.progress, strict=True)
        times = [never if own is None else table.next_time(own) for table, own in pairs]
        return jnp.where(self.allowed(log), jnp.stack(times, dtype=never.dtype), jnp.inf)

    def moving_times(self, block: Block, y: State) -> list[MovingTimes | None]:
        """For each event, the present values of its times that change, if it has any.

        They change only in steps, so that any time serves for the block of one step.
        """
        return [
            block.measure(own, jnp.zeros_like(self.stop), y) if (own := a.moving_times) else None
            for a in self.actions
        ]

    def following_times(self, log: Log, block: Block, t: PerRun, y: State, runs: Mask) -> Log:
        """The log with the times that change brought up to date, in these `runs` at time `t`."""
        progress = list(log.progress)
        for index, moving in enumerate(self.moving_times(block.holding(log.held), y)):
            if moving is not None and (old := progress[index]) is not None:
                table = self.timetables[index]
                progress[index] = table.following(old, moving, t, runs)
                log = log.failing(runs & ~table.valid(moving), Status.INVALID)
        return log._replace(progress=tuple(progress))

    def seeing(self, log: Log, side: Sides) -> Log:
        return log._replace(side=side, armed=log.armed | ~self.conditions(side))

    def turned_true(self, log: Log) -> EventMask:
        """The events whose condition has turned true since they last fired."""
        return log.armed & self.conditions(log.side) & self.allowed(log)

    def tests_by_action(self) -> Iterator[tuple[Action, slice]]:
        """Each action, with the rows that its tests have among all the tests."""
        ends = accumulate(len(action.tests) for action in self.actions)
        for action, end in zip(self.actions, ends, strict=True):
            yield action, slice(end - len(action.tests), end)
