"""From a [schedule] table, or its file, to steps."""

import datetime as dt
from dataclasses import replace

import numpy as np

from epijax.errors import InputError, about
from epijax.model.expression import Operation
from epijax.model.formula import Formula
from epijax.model.scenario import Steps
from epijax.spec.interventions import FileSchedule
from epijax.spec.tables import Flows
from epijax.spec.values import StartValues, at_the_start
from epijax.tables.options import ONLY_SERIES
from epijax.tables.series import read_series

_ZERO = Formula((0.0,), text="0")


def steps_of(name: str, start: StartValues) -> Steps:
    """The schedule of `name`, which keeps its fixed value until the first of the times."""
    spec, strata, place = start.spec, start.strata, f"schedule.{name}"
    table, stated = spec.schedule[name], name in {*spec.parameters, *spec.constants, *start.varied}
    if isinstance(table, FileSchedule):
        with about(f"{place}: {table.file}"):
            times, levels = _read(name, table, start, stated=stated)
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
    steps = Steps(times, levels)
    has_default = name in start.model.declared and not isinstance(spec.model, Flows)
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
        return Steps(
            times,
            [own if own.axes == axes else own.exactly(axes, strata, name) for own in levels],
            linear,
        )


def _not_after_zero(time: Formula) -> Formula:
    """The earlier of 0 and a schedule's first time, which is a positive number or a formula."""
    if len(time.program) == 1 and not time.names:
        return _ZERO
    return replace(time, program=(0.0, *time.program, Operation("minimum", 2)))


def _read(
    name: str, table: FileSchedule, start: StartValues, *, stated: bool
) -> tuple[list[Formula], list[Formula]]:
    strata, origin = start.strata, start.spec.origin
    axes = strata.ordered(list(columns := table.by or {}), most=1)
    by = {columns[own]: (own, strata.labels[own]) for own in axes}
    options = replace(table.options, model_origin=origin, early_rows=True)
    column = table.column or ONLY_SERIES[table.layout]
    series = read_series(start.files.read(table.file), options, [column], counts=False, by=by)
    if series.origin is not None and origin is None and table.origin is None:
        raise InputError(
            "its times are dates, so say which date t = 0 is, as in [time] origin = "
            f"{series.origin}"
        )
    start.files.notes += [f"{table.file}: {note}" for note in series.notes]
    rows = series.values[0].reshape(-1, len(series.times))
    given = ~np.isnan(rows)
    if not given.any(axis=1).all():
        label = strata.place(axes, np.unravel_index(given.any(axis=1).argmin(), strata.shape(axes)))
        raise InputError(f"there is no value for {label}")
    begins = series.times[given.argmax(axis=1)].max()
    if begins > 0:
        date = f" ({series.origin + dt.timedelta(begins)})" if series.origin else ""
        late = f"its first value is for t = {begins:g}{date}, after the start"
        if not stated:
            raise InputError(
                f"{late}; move time.origin there, or give {name} a fixed value to hold until then"
            )
        start.files.warnings.append(f"{table.file}: {late}; the fixed {name} holds until then.")
    times = series.times[given.any(axis=0) & (series.times >= min(begins, series.times[-1]))]

    def filled(row: np.ndarray, known: np.ndarray) -> np.ndarray:
        if table.between == "linear":
            return np.interp(times, series.times[known], row[known])
        return row[known][np.searchsorted(series.times[known], times, side="right") - 1]

    values = np.stack([*map(filled, rows, given)], axis=1)
    edges = [Formula((time,)) for time in times.tolist()]
    if not axes:
        return edges, [Formula((value,)) for value in values[:, 0].tolist()]
    start.fixed[key := f"{name}, by time"] = values.reshape(len(times), *strata.shape(axes), 1)
    return edges, [Formula((key, Operation("take", 1, (0, i))), axes) for i in range(len(times))]
