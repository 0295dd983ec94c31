"""The stretch of time over which each observation was counted."""

import datetime as dt

import numpy as np

from epijax.errors import InputError
from epijax.readers.cases.series import CaseSeries
from epijax.readers.dates.spellings import days_in


def periods(
    series: CaseSeries, row: int, times: np.ndarray, length: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """When the period of one series starts and ends, for each of `times`.

    A week or a month starts at its time. The period of a day or a number ends at its time, and is
    as long as the file's usual spacing. A given `length` moves the start, never the end.
    """
    if series.unit is None:
        ends = times
        starts = times - (length or _spacing(series, row, times))
    else:
        assert series.origin is not None
        ends = times + days_in(series.unit, _dates(series.origin, times))
        starts = ends - length if length else times
    return np.where(abs(starts) < 1e-9 * ends.max(), 0.0, starts), ends


def describe(series: CaseSeries, length: float | None, *, counted: bool) -> str:
    """How a week's or a month's row is compared with the model; nothing for other rows.

    `counted` says that the quantity is taken over a period, not at a moment.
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
    return np.datetime64(origin, "D") + np.floor(times).astype(int)


def _spacing(series: CaseSeries, row: int, times: np.ndarray) -> np.ndarray | float:
    """The file's usual spacing, which for monthly dates is the month that has just ended."""
    valued = ~np.isnan(series.values[row]).reshape(-1, len(series.times)).all(axis=0)
    usual, own = _usual_gap(series.times), _usual_gap(series.times[valued])
    if series.origin is not None and 28 <= usual <= 31:
        dates = _dates(series.origin, series.times)
        months = dates.astype("datetime64[M]")
        day = (dates - months).astype(int) + 1
        if (day == days_in("month", dates)).all():
            return np.interp(times, series.times, day)
        if (day == day[0]).all():
            return np.interp(times, series.times, np.maximum(days_in("month", months - 1), day))
    if np.isnan(usual) or own > 1.5 * usual:
        raise InputError(
            "its values do not follow the spacing of the rows, so the reporting "
            'period is unclear; give it, as in { increase = "...", period = 7 }'
        )
    return usual


def _usual_gap(times: np.ndarray) -> float:
    if len(times) < 2:
        return np.nan
    gaps = np.diff(times)
    _, first, counts = np.unique(
        (gaps / gaps.min()).round(6), return_index=True, return_counts=True
    )
    return float(gaps[first[counts.argmax()]])
