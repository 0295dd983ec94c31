"""The times and levels of a schedule that is read from a file."""

import datetime as dt
from dataclasses import replace

import numpy as np

from epijax.errors import InputError
from epijax.expressions.expression import Operation
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, in_words
from epijax.readers.cases.series import CaseSeries, read_series
from epijax.readers.sheets.options import ONLY_SERIES
from epijax.readers.sheets.spec_keys import bare_keys, with_bare_keys
from epijax.spec.resolve.values import StartValues
from epijax.spec.schema.interventions import FileSchedule


def read_schedule(
    name: str, table: FileSchedule, start: StartValues, *, stated: bool
) -> tuple[list[Formula], list[Formula]]:
    """The times of the file's rows, from t = 0 or before, and the level of `name` at each.

    Each label keeps the fixed value of `name` until its own first row. `stated` says whether the
    spec gives such a value.
    """
    strata, linear = start.strata, table.between == "linear"
    axes = strata.ordered(list(table.by or {}), most=1)
    series = _read_series(table, axes, start)
    rows = series.values[0].reshape(-1, len(series.times))
    given = ~np.isnan(rows)

    def label(index: np.intp) -> str:
        return strata.place(axes, [*map(int, np.unravel_index(index, strata.shape(axes)))])

    if not given.any(axis=1).all():
        raise InputError(f"there is no value for {label(given.any(axis=1).argmin())}")
    first_times = series.times[given.argmax(axis=1)]
    if (latest := first_times.max()) > 0:
        date = f" ({series.origin + dt.timedelta(latest)})" if series.origin else ""
        whose = f" for {label(first_times.argmax())}" if np.ptp(first_times) else ""
        late = f"its first value{whose} is for t = {latest:g}{date}, after the start"
        if not stated:
            raise InputError(
                f"{late}; move time.origin there, or give {name} a fixed value to hold until then"
            )
        holds = "for each label until its own first row" if axes else "until then"
        start.files.warnings.append(f"{table.file}: {late}; the fixed {name} holds {holds}.")

    times, waiting = _edges(series.times[given.any(axis=0)], first_times, linear=linear)

    def at_edges(row: np.ndarray, known: np.ndarray) -> np.ndarray:
        if linear:
            return np.interp(times, series.times[known], row[known])
        return row[known][np.searchsorted(series.times[known], times, side="right") - 1]

    values = np.where(waiting, 0.0, np.stack([*map(at_edges, rows, given)], axis=1))
    return [Formula((time,)) for time in times.tolist()], _levels(
        name, values, waiting, axes, start
    )


def _read_series(table: FileSchedule, axes: Axes, start: StartValues) -> CaseSeries:
    origin, columns = start.spec.origin, table.by or {}
    by = {columns[stratum]: (stratum, start.strata.labels[stratum]) for stratum in axes}
    options = replace(table.options, model_origin=origin, early_rows=True)
    column = table.column or ONLY_SERIES[table.layout]
    with bare_keys():
        series = read_series(start.files.read(table.file), options, [column], counts=False, by=by)
    if series.origin is not None and origin is None and table.origin is None:
        raise InputError(
            "its times are dates, so say which date t = 0 is, as in [time] origin = "
            f"{series.origin}"
        )
    start.files.notes += [f"{table.file}: {with_bare_keys(note)}" for note in series.notes]
    return series


def _edges(
    row_times: np.ndarray,
    first_times: np.ndarray,
    *,
    linear: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The schedule's times, and by (time, label), whether that label still waits for its first row.

    A linear schedule jumps where a time is repeated, so the time of a late first row stands twice:
    once with the fixed value, and once with the row's.
    """
    on_time, late = first_times[first_times <= 0], first_times[first_times > 0]
    times = row_times[row_times >= on_time.max()] if len(on_time) else np.append(0.0, row_times)
    times = np.sort(np.append(times, np.unique(late))) if linear else times
    before_jump = np.append(np.diff(times) == 0, False)[:, None]
    return times, np.where(before_jump, times[:, None] <= first_times, times[:, None] < first_times)


def _levels(
    name: str,
    values: np.ndarray,
    waiting: np.ndarray,
    axes: Axes,
    start: StartValues,
) -> list[Formula]:
    """A formula for each edge: the file's `values`, or the fixed value where a label is waiting.

    Both arrays are by (edge, label).
    """
    reads_fixed = waiting.any(axis=1)
    fixed = _fixed_value(name, axes, start) if reads_fixed.any() else None
    if not axes:
        pairs = zip(values[:, 0].tolist(), waiting[:, 0], strict=True)
        return [fixed if fixed and waits else Formula((value,)) for value, waits in pairs]
    shape = (-1, *start.strata.shape(axes), 1)
    start.fixed[values_key := f"{name}, by time"] = values.reshape(shape)
    levels = [Formula((values_key, Operation("take", 1, (0, i))), axes) for i in range(len(values))]
    if fixed and not start.is_zero(name):
        # Once no label waits, none does later, so these are the first edges. Edges with the same
        # labels waiting share a term, which the solver then computes once.
        masks, mask_of_edge = np.unique(waiting[reads_fixed], axis=0, return_inverse=True)
        start.fixed[mask_key := f"{name}, before its first row"] = 1.0 * masks.reshape(shape)
        for edge, index in enumerate(mask_of_edge.ravel().tolist()):
            mask = (mask_key, Operation("take", 1, (0, index)))
            held = (*mask, *fixed.program, Operation("multiply", 2))
            levels[edge] = Formula((*held, *levels[edge].program, Operation("add", 2)), axes)
    return levels


def _fixed_value(name: str, axes: Axes, start: StartValues) -> Formula:
    """The fixed value of `name` with the file's strata. A single number holds for every label."""
    fixed_axes = start.axes.get(name, ())
    if fixed_axes == axes:
        return Formula.named(name, axes)
    if fixed_axes:
        raise InputError(
            f"each of its times is {in_words(axes)}, but the fixed {name} is "
            f"{in_words(fixed_axes)}; give the two the same strata, the file's with `by`"
        )
    if start.varied.get(name) == "free":
        raise InputError(
            f"each of its times is {in_words(axes)}, but the free {name} is a single number; give "
            f'that `by` too, or fit a constant, as in {name} = "each(at_first)"'
        )
    return Formula.named(name).spread(axes, start.strata)
