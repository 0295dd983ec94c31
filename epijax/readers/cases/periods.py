"""The period over which each observation of a case file (observed time series) was counted.

A fit compares a count, such as new cases, with the model's increase over this period. A row that
names a week or a month, such as `2020-W10`, covers that week or month. A row with a day or a number
covers the time up to it: with rows at t = 7, 14 and 21, the second covers t = 7 to 14.

The user's *spec* (the TOML input) may set the length with `period`. In a `CaseSeries`, `unit` is
the period that rows name (None for days or numbers), and `origin` is the date of t = 0.
"""

import datetime as dt

import numpy as np

from epijax.errors import InputError
from epijax.readers.cases.series import CaseSeries
from epijax.readers.dates.spellings import days_in


def period_bounds(
    series: CaseSeries, series_index: int, times: np.ndarray, length: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the model times at which the period of each of `times` starts, and ends.

    A week or a month starts at its time. The period of a day or a number ends at its time, and is
    as long as the file's usual spacing. A start within rounding of t = 0 is exactly 0.

    Args:
        series: What was read from the file.
        series_index: The index of the observed column, along axis 0 of `series.values`.
        times: The model times of the rows, with shape (times,). Both results have that shape.
        length: The spec's `period`, if any. It moves the start, never the end.
    """
    if series.unit is None:
        ends = times
        starts = times - (length or _reporting_period(series, series_index, times))
    else:
        assert series.origin is not None
        ends = times + days_in(series.unit, _dates(series.origin, times))
        starts = ends - length if length else times
    return np.where(abs(starts) < 1e-9 * ends.max(), 0.0, starts), ends


def note_on_periods(series: CaseSeries, length: float | None, *, counted: bool) -> str:
    """Return a note on how rows of weeks or months are compared with the model.

    The note is empty for rows of days or numbers. `length` is the spec's `period`, if any.
    `counted` says that the quantity is taken over a period, like new cases, and not at an instant,
    like beds in use.
    """
    if (unit := series.unit) is None:
        return ""
    if not counted:
        return f"compared with the model at the start of each row's {unit}"
    if length:
        return f"taken over the {length:g} days up to the end of each row's {unit}"
    note = f"taken over the {unit} that each row names"
    if len(series.times) > 2 and (series.times[1:] > series.ends[:-1]).all():
        return f"{note}, though no two rows adjoin; if they cover longer, give a period"
    return note


def _dates(origin: dt.date, times: np.ndarray) -> np.ndarray:
    """Return the date on which each model time falls, if t = 0 is `origin`."""
    return np.datetime64(origin, "D") + np.floor(times).astype(int)


def _reporting_period(
    series: CaseSeries, series_index: int, times: np.ndarray
) -> np.ndarray | float:
    """Return the length of the period up to each of `times`, which is the rows' usual spacing.

    For dates a month apart, it is the length of the month that has just ended. Raises `InputError`
    if there is only one row, or if this series has values much less often than the file has rows.
    """
    has_value = ~np.isnan(series.values[series_index]).reshape(-1, len(series.times)).all(axis=0)
    row_spacing, value_spacing = _usual_gap(series.times), _usual_gap(series.times[has_value])
    if series.origin is not None and 28 <= row_spacing <= 31:
        dates = _dates(series.origin, series.times)
        months = dates.astype("datetime64[M]")
        day = (dates - months).astype(int) + 1
        # Every date is the last of its month, so the period is that month.
        if (day == days_in("month", dates)).all():
            return np.interp(times, series.times, day)
        # Every date has the same day of the month, so the period starts on that day a month before.
        if (day == day[0]).all():
            return np.interp(times, series.times, np.maximum(days_in("month", months - 1), day))
    if np.isnan(row_spacing) or value_spacing > 1.5 * row_spacing:
        raise InputError(
            "its values do not follow the spacing of the rows, so the reporting "
            'period is unclear; give it, as in { increase = "...", period = 7 }'
        )
    return row_spacing


def _usual_gap(times: np.ndarray) -> float:
    """Return the commonest gap between successive times, or NaN if there are fewer than two."""
    if len(times) < 2:
        return np.nan
    gaps = np.diff(times)
    _, first, counts = np.unique(
        (gaps / gaps.min()).round(6), return_index=True, return_counts=True
    )
    return float(gaps[first[counts.argmax()]])
