"""Years with a number, which may be a week, a month, a quarter, a day or something else."""

import datetime as dt

import pytest

from epijax import InputError
from epijax.readers.cases.series import read_series
from epijax.readers.sheets.options import CaseFile


def numbered(headings, labels, **keys):
    """Return the series of a file whose time columns have these `headings` and rows."""
    text = f"{headings},n\n" + "".join(f"{label},1\n" for label in labels)
    options = CaseFile(time=tuple(headings.split(",")), **keys)
    return read_series(text.encode(), options, ["n"], counts=True)


def years(last, form="{},{}"):
    """Return the times of two years, each numbered from 1 to `last`."""
    return [form.format(year, n) for year in (1950, 1951) for n in range(1, last + 1)]


QUARTERS = ([0, 91, 274], [91, 182, 366])
DAYS = ([0, 1, 59], [0, 1, 59])


@pytest.mark.parametrize(
    ("headings", "labels", "keys", "expected"),
    [
        ("year,quarter", "2020,1|2020,2|2020,4", {}, QUARTERS),
        ("année,trimestre", "2020.0,1.0|2020.0,2.0|2020.0,4.0", {}, QUARTERS),
        ("year,part", "2020,Q1|2020,Q2|2020,Q4", {}, QUARTERS),
        ("when", "2020-Q1|2020-Q2|2020-Q4", {}, QUARTERS),
        ("when", "Q1 2020|Q2 2020|Q4 2020", {}, QUARTERS),
        ("year,part", "2020,1|2020,2|2020,4", {"date_format": "quarter"}, QUARTERS),
        ("year,doy", "2020,1|2020,2|2020,60", {}, DAYS),
        ("Year,DayOfYear", "2020,1|2020,2|2020,60", {}, DAYS),
        ("date", "2020-001|2020-002|2020-060", {}, DAYS),
        ("week_year,month", "2020,1|2020,2", {}, ([0, 31], [31, 60])),
    ],
)
def test_quarters_and_days_of_the_year(headings, labels, keys, expected):
    series = numbered(headings, labels.split("|"), **keys)
    assert series.origin == dt.date(2020, 1, 1)
    assert (series.times.tolist(), series.ends.tolist()) == expected


@pytest.mark.parametrize(
    ("headings", "labels"),
    [
        ("year,biweek", years(26)),
        ("year,BiWeek", years(26)[:5]),
        ("year,fortnight", years(26)[:20]),
        ("año,semestre", years(2)),
        ("year,period", years(26)[:20]),
        ("year,period", years(36)),
        ("year,month", years(13)),
        ("when", years(26, "{}{:02}")),
        ("when", years(4, "{}-{:02}")),
        ("year,week,day", ["2020,3,1", "2020,3,2"]),
        ("year,day", ["2021,365", "2021,366"]),
    ],
)
def test_other_numbered_periods_are_not_taken_for_weeks_or_months(headings, labels):
    with pytest.raises(InputError, match="date_format"):
        numbered(headings, labels)


@pytest.mark.parametrize(
    ("headings", "labels", "keys"),
    [
        ("year,week", years(26), {}),
        ("ano,SE", years(20), {}),
        ("year,period", years(52), {}),
        ("year,period", years(26), {"date_format": "iso_week"}),
    ],
)
def test_weeks_stay_weeks(headings, labels, keys):
    assert numbered(headings, labels, **keys).unit == "week"
