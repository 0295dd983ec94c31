"""A scenario as a kernel takes it: its structure static, and its numbers traced."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Protocol, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from epijax.dynamics.arithmetic import OPERATIONS, evaluate_formula
from epijax.dynamics.equations import Equations
from epijax.expressions.expression import Operation
from epijax.expressions.formula import Formula
from epijax.expressions.operations import spread
from epijax.expressions.strata import Value
from epijax.model.events import Action
from epijax.model.instance import ModelInstance, Values, compute_values
from epijax.numerics.shapes import Quantity
from epijax.pytree import bucket, pytree, static

NEVER = 1e30
"""The time of an entry that only pads a schedule."""

_MOST_PADDED = 10_000  # Entries in a level.


@pytree
class ScheduleColumn:
    """A schedule's times or levels: numbers, plus formulas for what differs between runs."""

    numbers: Float[ArrayLike, "entries *strata 1"]
    formulas: tuple[tuple[int, Formula], ...] = static(default=())

    def evaluate(self, values: Values) -> Float[Array, "entries *strata #runs"]:
        table = jnp.asarray(self.numbers)
        if not self.formulas:
            return table
        distinct = {f: row for row, f in enumerate(dict.fromkeys(f for _, f in self.formulas))}
        entries = [spread(jnp, evaluate_formula(f, values), table.shape[1:-1]) for f in distinct]
        rows = jnp.stack(jnp.broadcast_arrays(*entries))
        if len(distinct) < len(self.formulas):
            rows = rows[np.array([distinct[f] for _, f in self.formulas])]
        table = jnp.broadcast_to(table, (len(table), *rows.shape[1:]))
        return table.at[np.array([index for index, _ in self.formulas])].add(rows)


def _split_known(entry: Formula, moving: Collection[str]) -> tuple[Formula, Formula]:
    """An entry as the sum of a part that differs between runs, and a row of a fixed table or 0.

    The many rows of a file can then share the first part, and take no longer to compile.
    """
    match entry.program:
        case (*rest, str() as table, Operation("take") as take, Operation("add", 2)):
            if table not in moving:
                return replace(entry, program=tuple(rest)), Formula((table, take))
    return entry, Formula((0.0,))


@pytree
class TracedSchedule:
    """`movers` is as in a `Schedule`."""

    times: ScheduleColumn
    levels: ScheduleColumn
    linear: bool = static()
    movers: tuple[int, ...] = static(default=())


@pytree
class TracedEvent:
    """An `Event`. Its listed times end with at least one that never comes.

    Attributes:
        several: Whether more than one time is listed.
    """

    action: Action = static()
    times: ScheduleColumn | None
    repeats: bool = static()
    several: bool = static()


class Calibration(Protocol):
    """Finds, for each run, a value that the spec gives only by its effect."""

    @property
    def key(self) -> str: ...

    def __call__(self, problem: "Problem", overrides: Values, width: int) -> Quantity: ...


@pytree
class Problem:
    """The numbers written in its formulas are among the `fixed` values."""

    equations: Equations = static()
    fixed: dict[str, Value]
    formulas: tuple[tuple[str, Formula], ...] = static()
    schedules: dict[str, TracedSchedule]
    events: tuple[TracedEvent, ...] = ()
    calibration: Calibration | None = None

    @classmethod
    def of(
        cls, instance: ModelInstance, equations: Equations, varied: Collection[str] = ()
    ) -> Self:
        fixed = dict(instance.fixed)
        formulas = tuple((key, f.without_numbers(fixed)) for key, f in instance.formulas.items())
        moving = {*varied, *instance.formulas, *([instance.target.key] if instance.target else [])}

        def column(
            entries: Sequence[Formula], shape: tuple[int, ...], length: int, pad: float
        ) -> ScheduleColumn:
            numbers, varying = np.full((length, *shape, 1), pad), []
            for index, entry in enumerate(entries):
                if moving.isdisjoint(entry.names):
                    numbers[index] = entry.evaluate(instance.fixed, np)
                else:
                    differing, known = _split_known(entry, moving)
                    numbers[index] = known.evaluate(instance.fixed, np)
                    varying.append((index, differing.without_numbers(fixed)))
            return ScheduleColumn(numbers, tuple(varying))

        schedules, events = {}, []
        numbering: dict[Formula, int] = {}
        for name, (times, levels, linear) in instance.schedules.items():
            shape = instance.shape(name)
            length = bucket(len(times)) if np.prod(shape) <= _MOST_PADDED else len(times)
            columns = column(times, (), length, NEVER), column(levels, shape, length, 0.0)
            movers = [0] * length if columns[0].formulas else []
            for index, _ in columns[0].formulas:
                movers[index] = numbering.setdefault(times[index], len(numbering) + 1)
            schedules[name] = TracedSchedule(*columns, linear, tuple(movers))
        for action, times, repeats in instance.events:
            own = (
                column(times, (), 3 if repeats else bucket(len(times) + 1), NEVER)
                if times
                else None
            )
            several = not repeats and len(times) + len(action.moving_times) > 1
            plain = action.with_formulas(lambda f: f.without_numbers(fixed))
            events.append(TracedEvent(plain, own, repeats, several))
        return cls(equations, fixed, formulas, schedules, tuple(events))

    def reading(self, formulas: Sequence[Formula]) -> tuple[Self, tuple[Formula, ...]]:
        """This with the numbers of a job's formulas among its values, and those formulas."""
        fixed = dict(self.fixed)
        formulas = tuple(formula.without_numbers(fixed) for formula in formulas)
        return replace(self, fixed=fixed), formulas

    @property
    def all_formulas(self) -> list[Formula]:
        """Those of the values, the schedules and the events."""
        columns = [column for own in self.schedules.values() for column in (own.times, own.levels)]
        columns += [event.times for event in self.events if event.times]
        entries = [*self.formulas, *(entry for column in columns for entry in column.formulas)]
        acting = [formula for event in self.events for formula in event.action.formulas]
        return [formula for _, formula in entries] + acting

    def calibrated(self, overrides: Values, width: int) -> Values:
        """Return the overrides with any value that the spec gives only by its effect."""
        if self.calibration and self.calibration.key not in overrides:
            return {**overrides, self.calibration.key: self.calibration(self, overrides, width)}
        return overrides

    def values(self, overrides: Values, width: int) -> dict[str, Value]:
        """Every value of some runs. An override has an axis of runs, or is a number."""
        overrides = self.calibrated(overrides, width)
        return compute_values(self.formulas, self.fixed, overrides, jnp, OPERATIONS)
