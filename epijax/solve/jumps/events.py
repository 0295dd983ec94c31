"""The events of a block of runs, what they have done so far, and which of them are due.

A *block* is a model with several runs side by side. An *event* moves people or sets parameters, as
its `Action` says. It has either times (the `at` of the *spec*, the user's input file), which a
`Timetable` keeps, or a condition. A condition is made of *tests*: `I > 1000 and t < 60` has two. A
test's *gap* is its *high* side less its *low* side, here `I - 1000` and `60 - t`, so the gap is
above zero where the test is true.

A time is *moving* if it reads a value that changes during the run, such as one that another event
sets. The *span* is the interval of time that is solved. Arrays have a row for each test or each
event, and the runs on their last axis. `event_search.py` finds when an event is due, and
`cascade.py` fires it.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, groupby
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from epijax.dynamics.block import Block
from epijax.dynamics.request import Firings, SolveRequest
from epijax.dynamics.timetable import Timetable, TimetablePosition
from epijax.expressions.formula import Formula
from epijax.model.events import Action, condition_holds
from epijax.model.roles import Role
from epijax.numerics.shapes import Codes, Counts, Mask, PerRun, Quantity, State, Time
from epijax.pytree import pytree, static
from epijax.solve.jumps.crossing import Gaps, TestMask, is_true
from epijax.solve.stepping.span import Span
from epijax.status import Status

MANY_EVENTS = 8
"""Beyond so many events, the program is arranged so that compiling takes time linear in them."""

EventMask = Bool[Array, "events runs"]
EventTimes = Float[Array, "events runs"]


class EventState(NamedTuple):
    """What the events have done so far, in each run.

    Attributes:
        assigned: The present values of the parameters that events set.
        truth: Whether each test counts as true. This is stored because a gap within rounding of
            zero cannot tell.
        armed: Whether each event's condition has been false since it last fired.
        positions: How far each event has come through its times, or None if it has a condition.
        firings: The time at which each event first fired, and how many times it has fired.
        last_fired: When any event last fired, or -inf.
        streak: How many firings in a row came almost at once after the previous firing. A long
            streak means that events are firing without end.
        failure: The `Status` with which an event has failed the run, or 0 if none has.
        grazed: Whether a threshold was only just crossed.
    """

    assigned: dict[str, Quantity]
    truth: TestMask
    armed: EventMask
    positions: tuple[TimetablePosition | None, ...]
    firings: Firings
    last_fired: PerRun
    streak: Counts
    failure: Codes
    grazed: Mask

    def with_failure(self, runs: Mask, status: Status) -> "EventState":
        """Return this state with the `runs` marked by `status`, unless they have already failed."""
        newly = runs & (self.failure == 0)
        return self._replace(failure=jnp.where(newly, int(status), self.failure))


@pytree
class Events:
    """The definitions of a block's events, with methods that evaluate their tests and times.

    A `block` argument must have the parameter values of the present step, as `Block.during` gives.
    Only `first_state` takes the block with its whole schedules.

    Attributes:
        timetables: One for each event, with its action and any times.
        request: What the solve is to keep, and how it will be differentiated.
        caputo: Whether the solver has Caputo memory.
        has_switches: Whether the solve is differentiated and has *switches*: comparisons such as `I
            > limit` within its rates, peaks or integrals.
    """

    timetables: tuple[Timetable, ...]
    span: Span
    request: SolveRequest = static()
    caputo: bool = static()
    has_switches: bool = static()

    def first_state(self, block: Block) -> EventState:
        """Return the state at the start of the span, before any event has fired.

        A condition that is already true is due. Times before the start are passed over.
        """
        y, system, width, t = block.initial, block.equations.system, block.width, self.span.start
        assigned = {
            name: jnp.broadcast_to(block.parameters[name], (*system.shape(name), width))
            for action in self.actions
            for name, _ in action.sets
            if name not in system.rows
        }
        now = block.during(t).with_assigned(assigned)
        gaps, zeros = self.gaps(now, t, y), jnp.zeros((len(self.actions), width), jnp.int32)
        earliest, _ = self.span.first_moment(width)
        positions = tuple(
            table.position_at(earliest, moving) if table.action.logic is None else None
            for table, moving in zip(self.timetables, self.moving_times(now, y), strict=True)
        )
        # Such a condition stands for `at`, as `t >= at`. If that time is past, it must not fire.
        is_time = np.array([action.condition_is_time for action in self.actions])[:, None]
        return EventState(
            assigned=assigned,
            truth=is_true(gaps, self.strict),
            armed=~(is_time & self.conditions(gaps > 0)),
            positions=positions,
            firings=Firings(jnp.full(zeros.shape, jnp.nan, y.dtype), zeros),
            last_fired=jnp.full(width, -jnp.inf, y.dtype),
            streak=zeros[0],
            failure=zeros[0],
            grazed=zeros[0] > 0,
        )

    @property
    def actions(self) -> list[Action]:
        """The definitions of the events, in the order of the spec."""
        return [table.action for table in self.timetables]

    @property
    def compared(self) -> tuple[Formula, ...]:
        """The sides of all the tests, in the order high, low, high, low and so on."""
        return tuple(formula for action in self.actions for formula in action.compared)

    @property
    def triggers(self) -> list[Formula]:
        """All that decides when an event fires: the sides of the tests, and the moving times."""
        return [f for action in self.actions for f in (*action.compared, *action.moving_times)]

    @property
    def strict(self) -> np.ndarray:
        """Whether each test is false when its sides are equal, of the shape (tests, 1)."""
        return np.array([test.strict for a in self.actions for test in a.comparisons], bool)[
            :, None
        ]

    @property
    def differentiated(self) -> bool:
        return self.request.differentiation != "none"

    @property
    def have_times(self) -> bool:
        """Whether any event has times in place of a condition."""
        return any(action.logic is None for action in self.actions)

    @property
    def have_delays(self) -> bool:
        """Whether the solve is differentiated, and an event may coincide with another jump.

        The other jump is a second firing or a switch, and its time may have a different derivative.
        Each event then needs its own *delay*: a zero that carries the derivative of that event's
        time.
        """
        several = len(self.timetables) > 1 or self.timetables[0].several
        return self.differentiated and (several or self.has_switches)

    def read_time(self, block: Block) -> bool:
        """Return whether any condition reads the time itself."""
        equations = block.equations
        return not equations.reads(self.compared, field=False).isdisjoint(equations.time_names)

    def tests_read_state(self, block: Block) -> np.ndarray:
        """Return whether each test reads a compartment, in the shape (tests, 1)."""
        tests, roles = [test for a in self.actions for test in a.comparisons], block.equations.roles
        reads = [
            Role.STATE in roles.of_names((*test.high.names, *test.low.names)) for test in tests
        ]
        return np.array(reads, bool)[:, None]

    def rows_of_tests(self) -> Iterator[tuple[Action, slice]]:
        """Yield each event's action, with the rows that its tests have among all the tests."""
        ends = accumulate(len(action.comparisons) for action in self.actions)
        for action, end in zip(self.actions, ends, strict=True):
            yield action, slice(end - len(action.comparisons), end)

    def gaps(self, block: Block, t: Time, y: State) -> Gaps:
        """Return the difference of the sides of each test, which is positive where it is true."""
        high, low = self._sides(block, t, y)
        return high - low

    def sizes(self, block: Block, t: Time, y: State) -> Gaps:
        """Return |high| + |low| for each test: the scale of the rounding error in its gap."""
        high, low = self._sides(block, t, y)
        return abs(high) + abs(low)

    def _sides(self, block: Block, t: Time, y: State) -> tuple[Gaps, Gaps]:
        """Return the high and the low side of each test.

        A compartment that falls to a threshold, as in `V <= 0`, is followed below zero, where it
        otherwise counts as empty. Its gap then has no corner at the crossing.
        """
        if not self.compared:
            return y[:0], y[:0]

        def is_compartment(formula: Formula) -> bool:
            rows = block.equations.system.rows
            return formula.functions <= {"sum"} and formula.leaves[0] in rows

        unfloored = replace(block, floored=False)
        lows = [
            (unfloored if are_compartments else block).measure(tuple(group), t, y)
            for are_compartments, group in groupby(self.compared[1::2], is_compartment)
        ]
        return block.measure(self.compared[::2], t, y), jnp.concatenate(lows)

    def conditions(self, truth: TestMask) -> EventMask:
        """Return whether each event's condition holds, given the truth of each test.

        An event with times has no condition, and its row is false.
        """
        if len(self.actions) > MANY_EVENTS:
            return self._conditions_in_groups(truth)
        never = jnp.zeros(truth.shape[-1], bool)
        return jnp.stack(
            [
                never if action.logic is None else condition_holds(action.logic, list(truth[rows]))
                for action, rows in self.rows_of_tests()
            ]
        )

    def _conditions_in_groups(self, truth: TestMask) -> EventMask:
        """Do what `conditions` does, in a smaller program, for a model with many events.

        Events whose conditions have one form, such as "test 0 and test 1", are evaluated together.
        """
        logics = [action.logic for action in self.actions]
        test_rows = [np.arange(len(truth))[rows] for _, rows in self.rows_of_tests()]
        found = jnp.zeros((len(logics), truth.shape[-1]), bool)
        for logic in dict.fromkeys(logic for logic in logics if logic is not None):
            in_group = np.array([other == logic for other in logics])
            group_rows = np.array([test_rows[index] for index in np.flatnonzero(in_group)])
            tests = [truth[column] for column in group_rows.T]
            place_in_group = np.cumsum(in_group).clip(1) - 1
            found |= in_group[:, None] & condition_holds(logic, tests)[place_in_group]
        return found

    def may_fire(self, state: EventState) -> EventMask:
        """Return which events may yet fire in each run.

        An event with the spec's `once` fires only once, and no event fires in a run that an event
        has failed.
        """
        once = np.array([action.once for action in self.actions])[:, None]
        return (~once | (state.firings.number == 0)) & (state.failure == 0)

    def live_tests(self, state: EventState) -> TestMask:
        """Return the tests of the events that may yet fire."""
        counts = [len(action.comparisons) for action in self.actions]
        if len(self.actions) > MANY_EVENTS:
            return self.may_fire(state)[np.repeat(np.arange(len(counts)), counts)]
        pairs = zip(self.may_fire(state), counts, strict=True)
        return jnp.concatenate([jnp.tile(may_fire, (count, 1)) for may_fire, count in pairs])

    def next_times(self, state: EventState) -> EventTimes:
        """Return each event's next time, or infinity if it has a condition or cannot fire again."""
        never = jnp.full_like(state.last_fired, jnp.inf)
        times = [
            never if position is None else table.next_time(position)
            for table, position in zip(self.timetables, state.positions, strict=True)
        ]
        return jnp.where(self.may_fire(state), jnp.stack(times, dtype=never.dtype), jnp.inf)

    def moving_times(self, block: Block, y: State) -> list[Float[Array, "_moving runs"] | None]:
        """Return the present values of each event's moving times, or None if it has none.

        A moving time is constant within a step, so the `t` at which it is evaluated does not
        matter.
        """
        return [
            block.measure(action.moving_times, self.span.start, y) if action.moving_times else None
            for action in self.actions
        ]

    def with_times_updated(
        self, state: EventState, block: Block, t: PerRun, y: State, runs: Mask
    ) -> EventState:
        """Return the state with the moving times evaluated afresh, in these `runs` at time `t`.

        A run whose times have left their ranges fails as INVALID.
        """
        positions = list(state.positions)
        for index, moving in enumerate(self.moving_times(block.with_assigned(state.assigned), y)):
            table, position = self.timetables[index], positions[index]
            if moving is not None and position is not None:
                positions[index] = table.after_moving(position, moving, t, runs)
                state = state.with_failure(runs & ~table.valid(moving), Status.INVALID)
        return state._replace(positions=tuple(positions))

    def with_truth(self, state: EventState, truth: TestMask) -> EventState:
        """Return the state with the tests' new `truth`, and armed where a condition is false."""
        return state._replace(truth=truth, armed=state.armed | ~self.conditions(truth))

    def turned_true(self, state: EventState) -> EventMask:
        """Return the events whose condition has turned true since they last fired."""
        return state.armed & self.conditions(state.truth) & self.may_fire(state)
