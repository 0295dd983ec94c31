"""From a [schedule] table, or its file, to steps."""

from dataclasses import replace

from epijax.errors import InputError, about
from epijax.expressions.expression import Operation
from epijax.expressions.formula import Formula
from epijax.model.instance import ScheduleFormulas
from epijax.spec.resolve.schedule_file import read_schedule
from epijax.spec.resolve.values import StartValues, at_the_start
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.interventions import FileSchedule

_ZERO = Formula((0.0,), text="0")


def steps_of(name: str, start: StartValues) -> ScheduleFormulas:
    """The schedule of `name`, which keeps its fixed value until the first of the times."""
    spec, strata, place = start.spec, start.strata, f"schedule.{name}"
    table, stated = spec.schedule[name], name in {*spec.parameters, *spec.constants, *start.varied}
    if isinstance(table, FileSchedule):
        with about(f"{place}: {table.file}"):
            times, levels = read_schedule(name, table, start, stated=stated)
    else:
        times = [start.formula(f"{place}.times", time) for time in table.times]
        levels = [
            start.followed(f"{place}.values[{index}]", value, own=name)
            for index, value in enumerate(table.values)
        ]
    linear = table.between == "linear"
    match times[0].program:
        case (float() as first,) if first <= 0:
            pass
        case _:
            nothing = any(level.axes for level in levels) and start.is_zero(name)
            before = _ZERO if nothing else Formula.named(name, start.axes.get(name, ()))
            times = [_not_after_zero(times[0]), *times[:linear], *times]
            levels = [before] * (1 + linear) + levels
    steps = ScheduleFormulas(times, levels)
    has_default = name in start.model.declared and not isinstance(spec.model, ModelTable)
    reads_fixed_value = not steps.names.isdisjoint((name, at_the_start(name)))
    if reads_fixed_value and not stated and not has_default:
        raise InputError(f"{place}: start it at 0, or give {name} a fixed value")
    if name in start.varied and (not reads_fixed_value or start.varied[name] == "control"):
        raise InputError(
            f"{name} stands in both [schedule] and [{start.varied[name]}]; keep it in one"
        )
    with about(place):
        axes = start.fit_to_model(name, strata.union({level.axes for level in levels}))
        times = [time.exactly((), strata, "a time") if time.axes else time for time in times]
        return ScheduleFormulas(
            times,
            [own if own.axes == axes else own.exactly(axes, strata, name) for own in levels],
            linear,
        )


def _not_after_zero(time: Formula) -> Formula:
    """The earlier of 0 and a schedule's first time, which is a positive number or a formula."""
    if len(time.program) == 1 and not time.names:
        return _ZERO
    return replace(time, program=(0.0, *time.program, Operation("minimum", 2)))
