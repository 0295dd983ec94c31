"""The values that change as a run goes on: definitions, schedules, and a parameter given by R0.

The solver knows two kinds of changing value. A *definition* is a formula that it evaluates at every
moment, such as `season = "cos(t)"`. A *schedule* is a list of times and values that are all known
at the start. A *spec*, the user's TOML file, can write more, and this module rewrites the rest as
definitions that read such schedules:

- A schedule whose values themselves change, such as `values = [0.3, "0.2*season"]`.
- A schedule that a *scenario*, a named set of overrides, scales with `beta = "0.6*beta"`.
- `beta = { r0 = "R0" }`, which means "choose beta to give this R0", where R0 changes.

The names made up for this contain a comma, so none can clash with a user's. `instance.py` calls
this module.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from epijax.errors import InputError, about
from epijax.expressions.choice import choice_among
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.expressions.r0_response import response_key
from epijax.model.instance import R0Target, ScheduleFormulas
from epijax.model.ranges import entries_to_check
from epijax.model.roles import Role
from epijax.model.system import dependency_order
from epijax.spec.resolve.calibration import mark_if_following_r0, target_of
from epijax.spec.resolve.schedules import schedule_of
from epijax.spec.resolve.values import StartValues

POSITION_SUFFIX = ", position"
"""Added to a schedule's name, it names the schedule of the index of the value that is in force."""


@dataclass
class ChangingValues:
    """A spec's changing values. The constructor resolves them all, in dependency order.

    Attributes:
        start: The spec with its values at the start of a run. It is updated with the strata (axes
            such as age) of each changing name, and its role (what it changes with).
        written: The expressions of [define], by name.
        definitions: The formulas for the solver, in dependency order.
        schedules: The schedules for the solver.
        levels: For each scheduled parameter that became a definition, the scheduled values that are
            known at the start. They are kept to be checked against the parameter's valid range.
        target: The parameter that is given by R0, with that R0. If the R0 changes,
            `target.response` is "tabulated". The caller makes it "proportional" if the model's
            flows allow.
    """

    start: StartValues
    written: Mapping[str, Expression]
    definitions: dict[str, Formula] = field(default_factory=dict)
    schedules: dict[str, ScheduleFormulas] = field(default_factory=dict)
    levels: dict[str, Sequence[Formula]] = field(default_factory=dict)
    target: R0Target | None = None

    def __post_init__(self) -> None:
        """Resolve the definitions, the schedules and any parameter that is given by R0."""
        start, spec = self.start, self.start.spec
        start.axes |= {n: start.fit_to_model(n, start.strata.names) for n in start.model.derived}
        following = start.calibrated if mark_if_following_r0(start) else None
        names = [*self.written, *spec.schedule, *([following] if following else [])]
        with about("define" if len(names) == len(self.written) else "define and schedule"):
            order = dependency_order({name: start.roles.followed.get(name, ()) for name in names})
        for name in order:
            if name in self.written:
                self._resolve_definition(name)
            elif name == following:
                self._resolve_following_r0(name)
            else:
                self._resolve_schedule(name)
        if start.calibrated and not following:
            self.target = target_of(start)
        start.roles = start.roles.with_followed({n: f.names for n, f in self.definitions.items()})

    def _resolve_definition(self, name: str) -> None:
        """Add the formula of a name under [define], and record its strata."""
        start = self.start
        with about(f"define.{name}"):
            formula = Formula.from_expression(self.written[name], start.strata, start.axes)
            start.axes[name] = start.fit_to_model(name, formula.axes)
            self.definitions[name] = formula.requiring_axes(start.axes[name], start.strata, name)

    def _resolve_schedule(self, name: str) -> None:
        """Add a name under [schedule], either to `schedules` or to `definitions`.

        The name becomes a definition if one of its scheduled values changes during the run, or if a
        scenario transforms the whole schedule, as `beta = "0.6*beta"` does.
        """
        start, schedule = self.start, schedule_of(name, self.start)
        axes = start.axes[name] = schedule.values[0].axes
        levels = schedule.values  # Narrowed to the values that are known at the start.
        if name in start.roles.followed:  # A schedule in a file reads nothing.
            levels = [v for v in levels if start.roles.known_at_start(set(v.names) - {name})]
        scenarios = start.entries.acting_on_schedule(name)
        if len(levels) == len(schedule.values) and not scenarios:
            self.schedules[name] = schedule
            return
        scheduled = f"{name}, as scheduled"
        start.axes[scheduled] = axes
        if len(levels) == len(schedule.values):
            self._add_schedule(scheduled, schedule)
        else:
            self.definitions[scheduled] = self._present_value(name, schedule)
        self.definitions[name] = self._after_scenarios(
            name, Formula.named(scheduled, axes), scenarios
        )
        if name in start.model.declared:
            value = self.definitions[name]
            self.levels[name] = [
                value.replacing(scheduled, level) for level in entries_to_check(levels)
            ]

    def _add_schedule(self, name: str, schedule: ScheduleFormulas) -> None:
        """Add a schedule under a made-up name, and record that this name changes."""
        self.schedules[name] = schedule
        role = Role.TIME if schedule.linear else Role.STEPS
        self.start.roles = self.start.roles.with_given({name: role}).with_followed(
            {name: schedule.names}
        )

    def _present_value(self, name: str, schedule: ScheduleFormulas) -> Formula:
        """Return the formula for the current value of a schedule whose values themselves change.

        A helper schedule, the *position*, counts 0, 1, 2, ... at the same times. The formula is
        `values[position]`, or for a linear schedule the interpolation from there to the next value.
        """
        start, position = self.start, name + POSITION_SUFFIX
        values = [start.as_model_runs(value, scheduled=name) for value in schedule.values]
        positions = [Formula.constant(index) for index in range(len(values))]
        self._add_schedule(position, ScheduleFormulas(schedule.times, positions))

        def at_position(label: str, options: Sequence[Formula]) -> Formula:
            """Return the formula for `options[position]`. Its helper names start with `label`."""
            formula, entries, tables = choice_among(options, position, label, start.arrays)
            start.fixed |= tables
            self.definitions |= entries
            return formula

        last_value = at_position(f"{name}, last value", values)
        if not schedule.linear:
            return last_value
        # The progress is the position interpolated linearly: 2.25 is a quarter of the way to 3.
        progress = f"{name}, progress"
        self._add_schedule(progress, ScheduleFormulas(schedule.times, positions, linear=True))
        next_value = at_position(f"{name}, next value", [*values[1:], values[-1]])
        fraction = Formula.named(progress) - Formula.named(position)
        return replace(last_value + fraction * (next_value - last_value), text=name)

    def _after_scenarios(self, name: str, value: Formula, scenarios: Sequence[str]) -> Formula:
        """Return the scheduled `value` of `name`, with the entries of these scenarios applied.

        Each of the `scenarios` has an entry like `beta = "0.6*beta"`. In any other scenario the
        value is unchanged.
        """
        start = self.start
        if not scenarios:
            return value
        options = dict.fromkeys(start.spec.scenarios, value)
        for label in scenarios:
            entry = start.entry(name, label, itself=value)
            with about(f"scenarios.{label}.{name}"):
                options[label] = start.as_model_runs(
                    entry.requiring_axes(value.axes, start.strata, name)
                )
        return start.choice(f"{name}, over time, by scenario", list(options.values()))

    def _resolve_following_r0(self, name: str) -> None:
        """Add the definition of a parameter that is given by an R0 which changes."""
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
    """Return the definition of a parameter that follows a changing R0.

    If R0 is proportional to beta, the definition is beta(t) = factor * R0(t). Otherwise it inverts
    a table of R0 against beta. The factor or the table is computed later for each run, and is read
    under the name `response_key("beta")`.
    """
    function = "multiply" if target.response == "proportional" else "inverse"
    return Formula.call(function, response_key(target.key), target.r0, axes=(), text=target.key)
