"""Sums over sexes and finer ages, and age bands whose meaning depends on their neighbours."""

import pytest

from epijax import InputError
from epijax.readers.arrays.read import ArrayFile, read_array
from epijax.readers.cases.series import read_series
from epijax.readers.sheets.options import CaseFile

AGE = ["0-9", "10-19", "20+"]
SEXES = {"where": {"sex": ("F", "M")}, "combine": "sum"}
LONG = {"labels": ("age",), "value": "n"}
SUM = {"combine": "sum"}


def array(text, bands=AGE, strata=1, **keys):
    """Return the array in a file whose lines are separated by `|`, as lists."""
    content = text.replace("|", "\n").encode()
    return read_array(content, [("age", bands)] * strata, ArrayFile(**keys))[0].tolist()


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
