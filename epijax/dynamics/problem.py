"""The `Problem`: a `ModelInstance` as a pytree, ready to be an argument of a compiled function.

A `ModelInstance` is a model with its values, schedules and events. A problem's structure (equations
and formulas) is static, and all its numbers are leaves, so that editing a number does not compile
anything again. `Block.from_problem` turns a problem into the arrays of some runs, where a run is
one solve in which some values are overridden. A value's *key* is its name, or `initial.I` for the
initial value of I.

A schedule, which changes a parameter at given times, passes through `ScheduleFormulas` (model),
`ScheduleTemplate` (here) and `Schedule` (block). An event passes through `EventFormulas` (model),
`EventTemplate` (here) and `Timetable` (block).
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from epijax.dynamics.arithmetic import OPERATIONS, evaluate_formula
from epijax.dynamics.equations import Equations
from epijax.expressions.formula import Formula
from epijax.expressions.operations import spread
from epijax.expressions.strata import Value
from epijax.model.events import Action, EventFormulas
from epijax.model.instance import ModelInstance, ScheduleFormulas, Values, compute_values
from epijax.numerics.shapes import Quantity
from epijax.pytree import padded_length, pytree, static

NEVER = 1e30
"""A time that no run reaches. Lists of times are padded with it, so that lists of similar length
share one compiled program."""

_MOST_PADDED = 10_000  # A schedule whose value has more entries than this is not padded.


@pytree
class ScheduleColumn:
    """A list of times or of values, some of which may differ between runs.

    With `onset` swept, the times `[0, "onset", 60]` have the numbers `[0, 0, 60]`, and the formula
    `onset` at position 1.

    Attributes:
        numbers: The part of each entry that all runs share.
        formulas: For each entry that differs between runs, its position and a formula to add to its
            number.
    """

    numbers: Float[ArrayLike, "entries *strata 1"]
    formulas: tuple[tuple[int, Formula], ...] = static(default=())

    def evaluate(self, values: Values) -> Float[Array, "entries *strata #runs"]:
        """Return the entries for the runs that have these values. Equal formulas are run once."""
        table = jnp.asarray(self.numbers)
        if not self.formulas:
            return table
        positions, formulas = zip(*self.formulas, strict=True)
        distinct = {formula: row for row, formula in enumerate(dict.fromkeys(formulas))}
        entries = [spread(jnp, evaluate_formula(f, values), table.shape[1:-1]) for f in distinct]
        rows = jnp.stack(jnp.broadcast_arrays(*entries))
        if len(distinct) < len(formulas):
            rows = rows[np.array([distinct[formula] for formula in formulas])]
        table = jnp.broadcast_to(table, (len(table), *rows.shape[1:]))
        return table.at[np.array(positions)].add(rows)


@pytree
class ScheduleTemplate:
    """A schedule before its runs are known: the parameter is `levels[i]` from `times[i]` on.

    Attributes:
        linear: Whether straight lines join the levels instead.
        movers: For each time, an ID of its formula, or 0 if all runs share the time. The times
            `[0, "onset", 60]` give (0, 1, 0), before padding. Equal formulas have the same ID in
            all schedules, which marks the times that move together. Empty if all IDs would be 0.
    """

    times: ScheduleColumn
    levels: ScheduleColumn
    linear: bool = static()
    movers: tuple[int, ...] = static(default=())


@pytree
class EventTemplate:
    """An event before its runs are known.

    Attributes:
        action: What the event does, with its condition and any times that change during a run.
        times: The times that are known when a run starts, or None if there are none. Unless
            `repeats`, they end with at least one `NEVER`.
        repeats: Whether the times are the first, the interval and the last of a series.
        several: Whether more than one time is listed.
    """

    action: Action = static()
    times: ScheduleColumn | None
    repeats: bool = static()
    several: bool = static()


class Calibration(Protocol):
    """Solves for a value that the user gives by its effect: "choose beta so that R0 = 2"."""

    @property
    def key(self) -> str:
        """The key of the value that it finds."""

    def __call__(self, problem: "Problem", overrides: Values, width: int) -> Quantity:
        """Return the value for each of `width` runs with these overrides."""


@pytree
class Problem:
    """A model with all that its runs share.

    Attributes:
        equations: The model's derivatives, as functions.
        fixed: The known values by key. The numbers that were written in formulas are among them.
        formulas: The values that are computed before each run starts, as (key, formula) pairs in
            dependency order.
        schedules: By the name of the parameter that each one changes.
        calibration: Solves for a parameter in each run, if the user gives that parameter by an R0.
    """

    equations: Equations = static()
    fixed: dict[str, Value]
    formulas: tuple[tuple[str, Formula], ...] = static()
    schedules: dict[str, ScheduleTemplate]
    events: tuple[EventTemplate, ...] = ()
    calibration: Calibration | None = None

    @classmethod
    def from_instance(
        cls, instance: ModelInstance, equations: Equations, varied: Collection[str] = ()
    ) -> Self:
        """Return the problem for an instance. `varied` has the keys that differ between runs."""
        calibrated = [instance.target.key] if instance.target else []
        per_run = {*varied, *instance.formulas, *calibrated}
        extractor = _NumberExtractor(per_run, dict(instance.fixed))
        formulas = tuple((key, extractor.formula(f)) for key, f in instance.formulas.items())
        schedules = {
            name: extractor.schedule(schedule, instance.shape(name))
            for name, schedule in instance.schedules.items()
        }
        events = tuple(map(extractor.event, instance.events))
        return cls(equations, extractor.fixed, formulas, schedules, events)

    def with_numbers_of(self, formulas: Sequence[Formula]) -> tuple[Self, tuple[Formula, ...]]:
        """Move the numbers in further formulas, such as a control's cost, into the `fixed` values.

        Returns:
            The problem with those numbers, and formulas that read them by name.
        """
        fixed = dict(self.fixed)
        formulas = tuple(formula.with_numbers_named(fixed) for formula in formulas)
        return replace(self, fixed=fixed), formulas

    @property
    def all_formulas(self) -> list[Formula]:
        """The formulas of the values, the schedules and the events, but not of the equations."""
        columns = [column for s in self.schedules.values() for column in (s.times, s.levels)]
        columns += [event.times for event in self.events if event.times]
        return [
            *(formula for _, formula in self.formulas),
            *(formula for column in columns for _, formula in column.formulas),
            *(formula for event in self.events for formula in event.action.formulas),
        ]

    def calibrated(self, overrides: Values, width: int) -> Values:
        """Return the overrides of `width` runs, with the value that any `calibration` finds."""
        if self.calibration and self.calibration.key not in overrides:
            return {**overrides, self.calibration.key: self.calibration(self, overrides, width)}
        return overrides

    def values(self, overrides: Values, width: int) -> dict[str, Value]:
        """Return every value of `width` runs, by key.

        Args:
            overrides: The values that differ from the problem's, by key. Each has an axis of runs,
                or is a number.
        """
        overrides = self.calibrated(overrides, width)
        return compute_values(self.formulas, self.fixed, overrides, jnp, OPERATIONS)


@dataclass
class _NumberExtractor:
    """Separates the numbers of an instance's formulas, schedules and events from their structure.

    Attributes:
        per_run: The keys whose values may differ between runs.
        fixed: The known values. It gains the numbers that are taken out of formulas.
        time_numbers: The ID of each formula for a schedule's time, counted from 1, for `movers`.
    """

    per_run: Collection[str]
    fixed: dict[str, Value]
    time_numbers: dict[Formula, int] = field(default_factory=dict)

    def formula(self, formula: Formula) -> Formula:
        """Return a formula that reads its numbers from `fixed`."""
        return formula.with_numbers_named(self.fixed)

    def schedule(self, schedule: ScheduleFormulas, shape: tuple[int, ...]) -> ScheduleTemplate:
        """Return a schedule, whose values have this shape, as padded columns."""
        count = len(schedule.times)
        length = padded_length(count) if np.prod(shape) <= _MOST_PADDED else count
        times = self._column(schedule.times, (), length, NEVER)
        levels = self._column(schedule.values, shape, length, 0.0)
        movers = [0] * length if times.formulas else []
        for index, _ in times.formulas:
            unused = len(self.time_numbers) + 1
            movers[index] = self.time_numbers.setdefault(schedule.times[index], unused)
        return ScheduleTemplate(times, levels, schedule.linear, tuple(movers))

    def event(self, event: EventFormulas) -> EventTemplate:
        """Return an event with its fixed times as a column, which is padded if they are a list."""
        action, times, repeats = event
        length = 3 if repeats else padded_length(len(times) + 1)
        column = self._column(times, (), length, NEVER) if times else None
        several = not repeats and len(times) + len(action.moving_times) > 1
        return EventTemplate(action.with_formulas(self.formula), column, repeats, several)

    def _column(
        self, entries: Sequence[Formula], shape: tuple[int, ...], length: int, padding: float
    ) -> ScheduleColumn:
        """Return a column of `length` entries, with all that the runs share computed now."""
        numbers, formulas = np.full((length, *shape, 1), padding), []
        for index, entry in enumerate(entries):
            if any(name in self.per_run for name in entry.names):
                differing, shared = self._split_off_table_row(entry)
                formulas.append((index, self.formula(differing)))
            else:
                shared = entry
            numbers[index] = shared.evaluate(self.fixed, np)
        return ScheduleColumn(numbers, tuple(formulas))

    def _split_off_table_row(self, entry: Formula) -> tuple[Formula, Formula]:
        """Return `x` and `table[i]` for an entry `x + table[i]` whose table all runs share.

        A schedule that is read from a file may have thousands of such entries. They then share the
        one formula `x`, so that more entries take no longer to compile. For any other entry, return
        the entry and 0.
        """
        if entry.outermost == "add":
            rest, row = entry.operands()
            table = row.operands()[0].bare_name if row.outermost == "take" else None
            if table and table not in self.per_run:
                return rest, row
        return entry, Formula.constant(0)
