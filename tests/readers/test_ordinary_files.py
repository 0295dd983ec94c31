"""Late labels, sums over sexes, bands that depend on their neighbours, and numbered periods."""

import datetime as dt

import numpy as np
import pytest

import epijax
from epijax import InputError, Spec
from epijax.jobs.preparation import Prepared
from epijax.readers.arrays.read import ArrayFile, read_array
from epijax.readers.cases.series import read_series
from epijax.readers.sheets.options import CaseFile
from epijax.spec.resolve.setup import set_up

AGE = ["0-9", "10-19", "20+"]
SEXES = {"where": {"sex": ("F", "M")}, "combine": "sum"}
LONG = {"labels": ("age",), "value": "n"}
SUM = {"combine": "sum"}


def array(text, bands=AGE, strata=1, **keys):
    content = text.replace("|", "\n").encode()
    return read_array(content, [("age", bands)] * strata, ArrayFile(**keys))[0].tolist()


def vaccination(tmp_path, between, **tables):
    rows = "day,age,doses|-5,old,4|10,old,4|20,old,8|10,mid,2|30,mid,6|30,young,5|"
    (file := tmp_path / "doses.csv").write_text(rows.replace("|", "\n"))
    schedule = {"file": file, "time": "day", "column": "doses", "by": {"age": "age"}}
    return {
        "strata": {"age": ["young", "mid", "old"]},
        "model": {"flows": ["-> V: doses"]},
        "initial": {"V": 0},
        "time": {"stop": 40},
        "schedule": {"doses": schedule | {"between": between}},
        "output": {"summaries": ["V_final"]},
    } | tables


@pytest.mark.parametrize(
    ("between", "from_rows", "tables", "fixed"),
    [
        ("constant", [50, 100, 240], {"grid": {"doses": [0, 3]}}, [[0], [3]]),
        ("linear", [50, 140, 260], {"grid": {"doses": [0, 3]}}, [[0], [3]]),
        (
            "linear",
            [50, 140, 260],
            {"parameters": {"doses": {"by": "age", "values": [1, 2, 3]}}},
            [1, 2, 3],
        ),
    ],
)
def test_each_label_keeps_the_fixed_value_until_its_own_first_row(
    tmp_path, between, from_rows, tables, fixed
):
    with pytest.warns(UserWarning, match="age 'young' is for t = 30"):
        data = epijax.run(vaccination(tmp_path, between, **tables))
    days_waited = np.array([30, 10, 0])
    np.testing.assert_allclose(data.V_final, from_rows + days_waited * fixed, rtol=1e-6)


def test_a_scenario_scales_the_fixed_value_and_the_rows_or_sets_the_fixed_value(tmp_path):
    scenarios = {"as is": {}, "half": {"doses": "doses/2"}, "early": {"doses": 2}}
    spec = vaccination(tmp_path, "linear", parameters={"doses": 1}, scenarios=scenarios)
    with pytest.warns(UserWarning, match="after the start"):
        data = epijax.run(spec)
    np.testing.assert_allclose(
        data.V_final, [[80, 150, 260], [40, 75, 130], [110, 160, 260]], rtol=1e-6
    )


def test_rows_before_a_late_label_add_nothing_to_compile(tmp_path):
    spec = vaccination(tmp_path, "constant", grid={"doses": [0, 3]})
    rows = "".join(f"{day},old,{day}\n" for day in range(500))
    (tmp_path / "doses.csv").write_text(f"day,age,doses\n{rows}200,mid,1\n400,young,1\n")
    levels = Prepared(set_up(Spec(**spec), None)).problem.schedules["doses"].levels
    assert len({formula for _, formula in levels.formulas}) == 2


def test_a_late_label_needs_a_fixed_value(tmp_path):
    with pytest.raises(InputError, match=r"age 'young'.*give doses a fixed value"):
        epijax.run(vaccination(tmp_path, "constant"))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (
            "age,sex,n|0-9,F,1|0-9,M,2|0-9,T,3|10-19,F,3|10-19,M,4|20+,M,5|20-49,F,2|50+,F,4",
            LONG | SEXES,
        ),
        ("age,sex,n|0-9,F,3|10-19,F,7|20+,M,11", LONG | SEXES),
        ("sex,0-9,10-19,20+|F,1,3,5|M,2,4,6|T,3,7,11", SEXES),
        ("age,f,m,all|0-9,1,2,3|10-19,3,4,7|20+,5,6,11", LONG | SUM | {"value": ("f", "m")}),
        (
            "lower.age.limit,n|0,1|1,2|10,7|20,5|65,6",
            {"labels": ("lower.age.limit",), "value": "n"} | SUM,
        ),
        ("age,n|0,1|5,2|10,3|15,4|20,5|25,6", SUM),
        ("age,n|0,1|1,1|5,1|10,3|15,4|20,5|25+,6", LONG | SUM),
        ("age,n|20,11|0,3|10,7", {}),
        ("0,10,20|3,7,11", {}),
        ("land,0,5,10,15,20|A,9,9,9,9,9|B,1,2,3,4,11", SUM | {"where": {"land": ("B",)}}),
        ("under 10,3|10-19,7|over 20,11", {}),
        ("9 and under,3|10-19,7|over 19,11", {}),
        ("age_lt10,3|age_10_19,7|>20,11", {}),
        *(
            (f"under_5,1|5-9,2|10-19,7|20-99,5|{oldest},6", SUM)
            for oldest in ("over100", "100plus", "100_plus", "over 99", ">100", "100 y más")
        ),
    ],
)
def test_a_population_is_read_however_it_is_split_and_headed(text, keys):
    assert array(text, **keys) == [3, 7, 11]


def test_a_matrix_may_be_headed_by_lower_limits():
    for text in ("age,10,0|10,4,3|0,2,1", ",0,10|0,1,2|10,3,4", "0,10|1,2|3,4"):
        assert array(text, ["0-9", "10+"], strata=2) == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("age,sex,n|0-9,F,1|0-9,M,2|10-19,F,3|20+,F,5|20+,M,6", LONG | SEXES, "'M'.*no '10-19'"),
        ("age,sex,n|0-9,F,1|0-9,F,1|0-9,M,2|10-19,F,3|20+,F,5", LONG | SEXES, "rows 2 and 3"),
        ("age,sex,n|0-9,F,1|0-9,M,2|10-19,F,3|20+,F,5", LONG | SUM, r'"sex" = \["F", "M"\]'),
        (
            "sex,0-9,10-19,20+|F,1,3,5|Total,3,7,11",
            SUM | {"where": {"sex": ("F", "Total")}},
            "twice",
        ),
        ("age,f,m|0-9,1,2|10-19,3,4|20+,5,6", LONG | {"value": ("f", "m")}, "combine"),
        ("age,n|0,1|10,3|15,4|20,5|25,6", SUM, "leave out 1"),  # The row for 5 is lost.
        ("age,n|5,1|10,3|15,4|20,5|25,6", SUM, "leave out"),  # These may be upper limits.
    ],
)
def test_a_sum_that_could_be_wrong_is_refused(text, keys, words):
    with pytest.raises(InputError, match=words):
        array(text, **keys)


def test_ages_between_a_stratums_lower_limits_are_not_dropped_from_a_sum():
    with pytest.raises(InputError, match="single numbers"):
        array("age,n|0,1|1,1|2,1|3,1|4,1|5,1", ["0", "5"], **SUM)


def test_case_files_take_the_same_bands():
    by = {"age": ("age", ["0-64", "65+"])}
    for young, old in (("0", "65"), ("under 65", "over 65"), ("0-64", "over64")):
        content = f"day,age,n\n1,{old},2\n1,{young},1\n".encode()
        series = read_series(content, CaseFile(time=("day",)), ["n"], counts=True, by=by)
        assert series.values.ravel().tolist() == [1, 2]


def numbered(headings, labels, **keys):
    text = f"{headings},n\n" + "".join(f"{label},1\n" for label in labels)
    options = CaseFile(time=tuple(headings.split(",")), **keys)
    return read_series(text.encode(), options, ["n"], counts=True)


def years(last, form="{},{}"):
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
