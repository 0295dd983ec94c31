"""From a [schedule] table, or the file that it names, to formulas for its times and levels.

A *schedule* gives a parameter a new value, or *level*, from each of its times on. The parameter's
*fixed value* is the one that the *spec*, the user's TOML file, gives outside the schedule. A
*formula* is a parsed expression whose *strata*, or axes such as age, are known. `start` is the
`StartValues`, the state that is built up while a spec is resolved: the spec, and the strata and
fixed values of its names. `changing_values.py` calls this module.
"""

from dataclasses import replace

from epijax.errors import InputError, about
from epijax.expressions.formula import Formula
from epijax.model.instance import ScheduleFormulas
from epijax.spec.resolve.schedule_file import read_schedule
from epijax.spec.resolve.values import StartValues, at_the_start
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.interventions import FileSchedule

_ZERO = replace(Formula.constant(0), text="0")


def schedule_of(name: str, start: StartValues) -> ScheduleFormulas:
    """Return the schedule of `name`, made to begin at t = 0 or before.

    Until the first of the times that the spec gives, `name` keeps its fixed value. So with beta =
    0.3, the times [30] and levels [0.1] become [0, 30] and [0.3, 0.1].

    Raises:
        InputError: The fixed value is needed but missing; or it is swept or fitted but never used;
            or `name` is also a control.
    """
    spec, strata, place = start.spec, start.strata, f"schedule.{name}"
    table, stated = spec.schedule[name], name in {*spec.parameters, *spec.constants, *start.varied}
    if isinstance(table, FileSchedule):
        with about(f"{place}: {table.file}"):
            times, levels = read_schedule(name, table, start, stated=stated)
    else:
        times = [start.formula(f"{place}.times", time) for time in table.times]
        levels = [
            start.followed(f"{place}.values[{index}]", value, scheduled=name)
            for index, value in enumerate(table.values)
        ]
    linear = table.between == "linear"
    first_time = times[0].bare_number  # None if the time is an expression.
    if first_time is None or first_time > 0:
        # The fixed value holds until then. A plain 0 takes on the strata of the later levels.
        gains_strata = any(level.axes for level in levels) and start.is_zero(name)
        before = _ZERO if gains_strata else Formula.named(name, start.axes.get(name, ()))
        if linear:  # A time that is repeated makes a jump.
            times, levels = [times[0], *times], [before, *levels]
        times, levels = [_min_with_zero(times[0]), *times], [before, *levels]
    has_default = name in start.model.declared and not isinstance(spec.model, ModelTable)
    fixed_names = (name, at_the_start(name))
    reads_fixed_value = not ScheduleFormulas(times, levels).names.isdisjoint(fixed_names)
    if reads_fixed_value and not stated and not has_default:
        raise InputError(f"{place}: start it at 0, or give {name} a fixed value")
    if start.varied.get(name) == "parameters" and not reads_fixed_value:  # From `simulate`.
        raise InputError(
            f"the schedule of {name} replaces its value from the start, so parameters= would have "
            "no effect; give the schedule in schedules=, or pass a name that its values read"
        )
    if name in start.varied and (not reads_fixed_value or start.varied[name] == "control"):
        raise InputError(
            f"{name} stands in both [schedule] and [{start.varied[name]}]; keep it in one"
        )
    with about(place):
        axes = start.fit_to_model(name, strata.union({level.axes for level in levels}))
        times = [time.requiring_axes((), strata, "a time") if time.axes else time for time in times]
        levels = [
            level if level.axes == axes else level.requiring_axes(axes, strata, name)
            for level in levels
        ]
        return ScheduleFormulas(times, levels, linear)


def _min_with_zero(time: Formula) -> Formula:
    """Return the formula for min(0, time), where `time` is a positive number or an expression."""
    if time.bare_number is not None:
        return _ZERO
    return Formula.call("minimum", 0.0, time, text=time.text)
