"""The times and values of a schedule that is read from a file, for `schedules.py`.

A *schedule* gives a parameter a new value, or *level*, at each of its times. With *strata* (axes
such as region), each *label* (one region) has its own rows in the file:

    day,region,beta
    0,north,0.3
    5,south,0.2

Here the south *waits* until day 5. Meanwhile it has the parameter's *fixed value*, the one under
[parameters] or [constants] in the *spec*, the user's TOML file. `start` is the `StartValues`, the
state that is built up while a spec is resolved: the spec, its files, and the strata and fixed
values of its names.
"""

import datetime as dt
from dataclasses import replace

import numpy as np

from epijax.errors import InputError
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, describe_axes
from epijax.readers.cases.series import CaseSeries, read_series
from epijax.readers.sheets.options import ONLY_SERIES
from epijax.readers.sheets.spec_keys import bare_keys, with_bare_keys
from epijax.spec.resolve.values import StartValues
from epijax.spec.schema.interventions import FileSchedule


def read_schedule(
    name: str, table: FileSchedule, start: StartValues, *, stated: bool
) -> tuple[list[Formula], list[Formula]]:
    """Return the schedule's times, from t = 0 or before, and the level of `name` at each.

    Args:
        stated: Whether the spec gives `name` a fixed value. Without one, a label whose rows begin
            after t = 0 is refused. With one, such a label only causes a warning.
    """
    strata, linear = start.strata, table.between == "linear"
    axes = strata.axes_for(list(table.by or {}), most=1)
    series = _read_series(table, axes, start)
    by_label = series.values[0].reshape(-1, len(series.times))  # Shape (labels, times).
    given = ~np.isnan(by_label)

    def describe_label(index: np.intp) -> str:
        """Return, in words, the labels of the series at this flat index."""
        return strata.describe_entry(axes, [*map(int, np.unravel_index(index, strata.shape(axes)))])

    if not given.any(axis=1).all():
        raise InputError(f"there is no value for {describe_label(given.any(axis=1).argmin())}")
    first_times = series.times[given.argmax(axis=1)]
    if (latest := first_times.max()) > 0:
        date = f" ({series.origin + dt.timedelta(latest)})" if series.origin else ""
        whose = f" for {describe_label(first_times.argmax())}" if np.ptp(first_times) else ""
        late = f"its first value{whose} is for t = {latest:g}{date}, after the start"
        if not stated:
            raise InputError(
                f"{late}; move time.origin there, or give {name} a fixed value to hold until then"
            )
        holds = "for each label until its own first row" if axes else "until then"
        start.files.warnings.append(f"{table.file}: {late}; the fixed {name} holds {holds}.")

    times, waiting = _times_and_waiting(series.times[given.any(axis=0)], first_times, linear=linear)

    def at_schedule_times(label_values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Return one label's values at the schedule's times, using only the `known` entries."""
        if linear:
            return np.interp(times, series.times[known], label_values[known])
        return label_values[known][np.searchsorted(series.times[known], times, side="right") - 1]

    values = np.where(waiting, 0.0, np.stack([*map(at_schedule_times, by_label, given)], axis=1))
    levels = _level_formulas(name, values, waiting, axes, start)
    return [Formula.constant(time) for time in times.tolist()], levels


def _read_series(table: FileSchedule, axes: Axes, start: StartValues) -> CaseSeries:
    """Return the file's column of values for each label, with its dates as days of the model."""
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


def _times_and_waiting(
    row_times: np.ndarray,
    first_times: np.ndarray,
    *,
    linear: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the schedule's times, and a mask of shape (times, labels) of who is still waiting.

    A linear schedule jumps where a time is repeated, so the time of a late first row stands twice:
    once with the fixed value, and once with the row's.

    Args:
        row_times: The times at which any label has a value.
        first_times: The time of each label's first value.
    """
    on_time, late = first_times[first_times <= 0], first_times[first_times > 0]
    # Begin at the latest first row at or before t = 0. If there is none, begin at 0.
    times = row_times[row_times >= on_time.max()] if len(on_time) else np.append(0.0, row_times)
    times = np.sort(np.append(times, np.unique(late))) if linear else times
    before_jump = np.append(np.diff(times) == 0, False)[:, None]
    return times, np.where(before_jump, times[:, None] <= first_times, times[:, None] < first_times)


def _level_formulas(
    name: str,
    values: np.ndarray,
    waiting: np.ndarray,
    axes: Axes,
    start: StartValues,
) -> list[Formula]:
    """Return a formula for each time: the file's `values`, or the fixed value for waiting labels.

    Both arrays have the shape (times, labels), and `values` is 0 where a label waits. The arrays
    that the formulas index are added to `start.fixed`.
    """
    reads_fixed = waiting.any(axis=1)
    fixed = _fixed_value(name, axes, start) if reads_fixed.any() else None
    if not axes:
        pairs = zip(values[:, 0].tolist(), waiting[:, 0], strict=True)
        return [fixed if fixed and waits else Formula.constant(value) for value, waits in pairs]
    shape = (-1, *start.strata.shape(axes), 1)
    start.fixed[values_key := f"{name}, by time"] = values.reshape(shape)
    levels = [Formula.call("take", values_key, fixed=(0, i), axes=axes) for i in range(len(values))]
    if fixed and not start.is_zero(name):
        # Once no label waits, none does later, so these are the first times. Times with the same
        # labels waiting share a term, which the solver then computes once.
        masks, mask_of_time = np.unique(waiting[reads_fixed], axis=0, return_inverse=True)
        start.fixed[mask_key := f"{name}, before its first row"] = 1.0 * masks.reshape(shape)
        for time_index, index in enumerate(mask_of_time.ravel().tolist()):
            mask = Formula.call("take", mask_key, fixed=(0, index), axes=axes)
            levels[time_index] = mask * fixed + levels[time_index]
    return levels


def _fixed_value(name: str, axes: Axes, start: StartValues) -> Formula:
    """Return the fixed value of `name` with the file's strata. One number holds for every label."""
    fixed_axes = start.axes.get(name, ())
    if fixed_axes == axes:
        return Formula.named(name, axes)
    if fixed_axes:
        raise InputError(
            f"each of its times is {describe_axes(axes)}, but the fixed {name} is "
            f"{describe_axes(fixed_axes)}; give the two the same strata, the file's with `by`"
        )
    if start.varied.get(name) == "free":
        raise InputError(
            f"each of its times is {describe_axes(axes)}, but the free {name} is a single number; "
            "give "
            f'that `by` too, or fit a constant, as in {name} = "each(at_first)"'
        )
    return Formula.named(name).spread(axes, start.strata)
