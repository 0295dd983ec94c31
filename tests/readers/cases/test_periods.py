"""The stretch of time that each row of a case file covers."""

import datetime as dt

import numpy as np
import pytest

import epijax
from epijax import InputError
from epijax.readers.cases.periods import note_on_periods, period_bounds
from tests.readers.cases.test_series import read, workbook

WEEKS = (dt.date(2020, 12, 21), [0, 7, 21], [7, 14, 28])  # 2020-W52, 2020-W53 and 2021-W02.
MONTHS = (dt.date(2020, 1, 1), [0, 31, 91], [31, 60, 121])  # January, February and April.


def rows(labels, head="date"):
    """Return a file with a row for each of the time `labels`, which are separated by `|`."""
    return f"{head},cases\n" + "".join(f"{label},1\n" for label in labels.split("|"))


def covered(series, length=None):
    """Return the starts and the ends of the rows' periods, as two lists."""
    return [part.tolist() for part in period_bounds(series, 0, series.times, length)]


@pytest.mark.parametrize(
    ("labels", "keys", "expected"),
    [
        ("2020-W52|2020-W53|2021-W02", {}, WEEKS),
        ("202052|202053|202102", {}, WEEKS),
        ("KW 52/2020|KW 53/2020|KW 2/2021", {}, WEEKS),
        ("2020-52|2020-53|2021-02", {"date_format": "%G-%V"}, WEEKS),
        ("2020-51|2020-52|2021-02", {"date_format": "%Y-%W"}, WEEKS),
        ("202052|202053|202102", {"date_format": "mmwr_week"}, (dt.date(2020, 12, 20), *WEEKS[1:])),
        ("2020-01|2020-02|2020-04", {}, MONTHS),
        ("2020M01|2020M02|2020M04", {}, MONTHS),
        ("January 2020|Feb 2020|avril 2020", {}, MONTHS),
        ("1/2020|2/2020|4/2020", {}, MONTHS),
        ("2020-01|2020-02|2020-04", {"date_format": "%Y-%m"}, MONTHS),
        ("Jan-20|Feb-20|Apr-20", {"date_format": "%b-%y"}, MONTHS),
        ("2020|2021", {"date_format": "%Y"}, (dt.date(2020, 1, 1), [0, 366], [366, 731])),
    ],
)
@pytest.mark.parametrize("layout", ["long", "wide"])
def test_a_week_or_month_covers_itself(labels, keys, expected, layout):
    if layout == "long":
        series = read(rows(labels), **keys)
    else:
        content = f"area,{labels.replace('|', ',')}\nA{',1' * len(expected[1])}\n"
        series = read(content, ["value"], layout="wide", **keys)
    assert (series.origin, series.times.tolist(), series.ends.tolist()) == expected
    assert covered(series) == list(expected[1:])


@pytest.mark.parametrize(
    ("unit", "labels", "expected"),
    [("week", "2020,52|2020,53|2021,2", WEEKS), ("month", "2020,1|2020,2|2020,4", MONTHS)],
)
def test_a_week_or_month_in_two_columns_covers_itself(unit, labels, expected):
    series = read(rows(labels, f"year,{unit}"), time=["year", unit])
    assert (series.origin, *covered(series)) == expected
    assert (
        note_on_periods(series, None, counted=True) == f"taken over the {unit} that each row names"
    )


@pytest.mark.parametrize(
    ("labels", "keys", "starts"),
    [
        ("0|7|14|28", {}, [-7, 0, 7, 21]),
        ("2021-01-04|2021-01-11|2021-01-18", {}, [-7, 0, 7]),
        ("2021-W01-7|2021-W02-7", {"date_format": "%G-W%V-%u"}, [-7, 0]),
        ("2021-01-31|2021-02-28|2021-03-31|2021-05-31", {}, [-31, 0, 28, 89]),
        ("2021-01-01|2021-02-01|2021-03-01|2021-04-01", {}, [-31, 0, 31, 59]),
    ],
)
def test_a_day_or_number_ends_a_period_of_the_usual_spacing(labels, keys, starts):
    series = read(rows(labels), **keys)
    assert covered(series) == [starts, series.times.tolist()]


def test_a_workbooks_mondays_are_days_unless_the_spec_says_weeks():
    content = workbook([("date", "cases"), (dt.date(2021, 1, 4), 1), (dt.date(2021, 1, 11), 1)])
    assert covered(read(content)) == [[-7, 0], [0, 7]]
    assert "week" not in read(content).notes[0]
    assert covered(read(content, date_format="iso_week")) == [[0, 7], [7, 14]]
    with pytest.raises(InputError, match="row 2"):
        read(content, date_format="month")


def test_a_label_that_starts_both_a_week_and_a_month_is_refused():
    with pytest.raises(InputError, match=r"iso_week.*month"):
        read(rows("201801"))


def test_a_given_period_ends_with_the_week():
    assert covered(read(rows("2021-W01|2021-W02")), 14) == [[-7, 0], [7, 14]]


def test_a_fit_takes_each_increase_over_its_own_month(tmp_path):
    counts = np.diff(100 * np.exp(0.02 * np.array([0, 31, 60, 91])))
    path = tmp_path / "months.csv"
    path.write_text("month,new\n" + "".join(f"2020-0{i},{n}\n" for i, n in enumerate(counts, 1)))
    fit = epijax.run(
        {
            "model": {"flows": ["-> X: 0.02*X"]},
            "initial": {"X": 1},
            "data": {"file": path, "time": "month"},
            "observe": {"new": {"increase": "X"}},
            "free": {"initial.X": [1, 1000]},
        }
    )
    assert fit.initial_X == pytest.approx(100, rel=1e-4)
    np.testing.assert_allclose(fit.new_fitted, counts, rtol=1e-4)
    assert fit.time.values.tolist() == [0, 31, 60]
    assert "new is taken over the month that each row names" in fit.time.comment
