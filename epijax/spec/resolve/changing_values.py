"""The values that change as a run goes on: definitions, schedules, and a parameter given by R0.

The solver knows two kinds: schedules whose values are known at the start, and definitions. Any
other changing value is turned into a definition here, over such schedules.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from epijax.errors import InputError, about
from epijax.expressions.choice import choice_among
from epijax.expressions.expression import Expression, Operation
from epijax.expressions.formula import Formula
from epijax.expressions.response import response_key
from epijax.model.instance import R0Target, ScheduleFormulas
from epijax.model.ranges import worth_trying
from epijax.model.roles import Role
from epijax.model.system import in_order
from epijax.spec.resolve.calibration import follows_target, target_of
from epijax.spec.resolve.schedules import steps_of
from epijax.spec.resolve.values import StartValues

POSITION = ", position"
"""After a schedule's name, it names the schedule that counts which of its values is in force."""


@dataclass
class ChangingValues:
    """Works through a spec's changing values in the order in which they read each other.

    Attributes:
        written: The expressions of [define], by name.
        definitions: Each comes after those that it reads.
        schedules: Their times and values are all known at the start of a run.
        levels: As in `Scenario`.
        target: The parameter that is given by R0. If it follows a changing R0, its `response` is
            taken as tabulated, since the flows are not known yet.
    """

    start: StartValues
    written: Mapping[str, Expression]
    definitions: dict[str, Formula] = field(default_factory=dict)
    schedules: dict[str, ScheduleFormulas] = field(default_factory=dict)
    levels: dict[str, Sequence[Formula]] = field(default_factory=dict)
    target: R0Target | None = None

    def __post_init__(self) -> None:
        start, spec = self.start, self.start.spec
        start.axes |= {n: start.fit_to_model(n, start.strata.all) for n in start.model.derived}
        following = start.calibrated if follows_target(start) else None
        names = [*self.written, *spec.schedule, *([following] if following else [])]
        with about("define" if len(names) == len(self.written) else "define and schedule"):
            order = in_order({name: start.roles.followed.get(name, ()) for name in names})
        for name in order:
            if name in self.written:
                self._define(name)
            elif name == following:
                self._follow_target(name)
            else:
                self._schedule(name)
        if start.calibrated and not following:
            self.target = target_of(start)
        start.roles = start.roles.following({n: f.names for n, f in self.definitions.items()})

    def _define(self, name: str) -> None:
        start = self.start
        with about(f"define.{name}"):
            formula = Formula.of(self.written[name], start.strata, start.axes)
            start.axes[name] = start.fit_to_model(name, formula.axes)
            self.definitions[name] = formula.exactly(start.axes[name], start.strata, name)

    def _schedule(self, name: str) -> None:
        start, steps = self.start, steps_of(name, self.start)
        axes = start.axes[name] = steps.values[0].axes
        levels = steps.values
        if name in start.roles.followed:  # A schedule in a file reads nothing.
            levels = [v for v in levels if start.roles.known_at_start(set(v.names) - {name})]
        scenarios = start.entries.acting_on_schedule(name)
        if len(levels) == len(steps.values) and not scenarios:
            self.schedules[name] = steps
            return
        scheduled = f"{name}, as scheduled"
        start.axes[scheduled] = axes
        if len(levels) == len(steps.values):
            self._add_schedule(scheduled, steps)
        else:
            self.definitions[scheduled] = self._present_value(name, steps)
        self.definitions[name] = self._in_scenarios(name, Formula.named(scheduled, axes), scenarios)
        if name in start.model.declared:
            value = self.definitions[name]
            self.levels[name] = [value.replacing(scheduled, own) for own in worth_trying(levels)]

    def _add_schedule(self, name: str, steps: ScheduleFormulas) -> None:
        self.schedules[name] = steps
        role = Role.TIME if steps.linear else Role.STEPS
        self.start.roles = self.start.roles.giving({name: role}).following({name: steps.names})

    def _present_value(self, name: str, steps: ScheduleFormulas) -> Formula:
        """A schedule whose values change, as a choice among them by the position reached."""
        start, position = self.start, name + POSITION
        values = [start.for_running(v, own=name) for v in steps.values]
        positions = [Formula((float(index),)) for index in range(len(values))]
        self._add_schedule(position, ScheduleFormulas(steps.times, positions))

        def chosen(label: str, options: Sequence[Formula]) -> Formula:
            formula, entries, tables = choice_among(options, position, label, start.arrays)
            start.fixed |= tables
            self.definitions |= entries
            return formula

        last = chosen(f"{name}, last value", values)
        if not steps.linear:
            return last
        # last + (progress - position)*(next - last), where progress is the position made linear.
        self._add_schedule(
            progress := f"{name}, progress", ScheduleFormulas(steps.times, positions, True)
        )
        following = chosen(f"{name}, next value", [*values[1:], values[-1]])
        share = (progress, position, Operation("subtract", 2))
        rise = (*following.program, *last.program, Operation("subtract", 2))
        change = (*share, *rise, Operation("multiply", 2))
        return Formula((*last.program, *change, Operation("add", 2)), last.axes, name)

    def _in_scenarios(self, name: str, value: Formula, scenarios: Sequence[str]) -> Formula:
        """A changing `value` of `name`, once the entries of these scenarios have acted on it."""
        start = self.start
        if not scenarios:
            return value
        options = dict.fromkeys(start.spec.scenarios, value)
        for label in scenarios:
            entry = start.entry(name, label, own=value)
            with about(f"scenarios.{label}.{name}"):
                options[label] = start.for_running(entry.exactly(value.axes, start.strata, name))
        return start.choice(f"{name}, over time, by scenario", list(options.values()))

    def _follow_target(self, name: str) -> None:
        start = self.start
        if name in start.spec.schedule or Role.EVENT in start.roles.given[name]:
            raise InputError(
                f"{start.place(name)}: it follows an R0 that changes, so it cannot also have a "
                "schedule or be set by an event; change the R0, or multiply by a factor"
            )
        if name in start.entries.by_key:
            raise InputError(
                f"scenarios: {name} follows an R0 that changes, so a scenario cannot set it; let "
                "the scenario set the R0"
            )
        self.target = target_of(start)._replace(response="tabulated")
        self.definitions[name] = following_definition(self.target)


def following_definition(target: R0Target) -> Formula:
    """The definition of a parameter that follows a changing R0, from the response of R0 to it."""
    function = "multiply" if target.response == "proportional" else "inverse"
    program = (response_key(target.key), *target.r0.program, Operation(function, 2))
    return Formula(program, (), target.key)
