"""A spreadsheet's error is no comment, and a refusal speaks of the spec as the user wrote it."""

import pytest

from epijax import InputError, Spec
from epijax.readers.arrays.read import ArrayFile, read_array, read_labels
from epijax.readers.cases.series import read_series
from epijax.readers.samples import read_runs
from epijax.readers.sheets.options import CaseFile
from epijax.spec.resolve.setup import set_up

BROKEN = ["#NAME?", "#¿NOMBRE?", "#¡VALOR!", "#ИМЯ?", "#BAŞV!", "#ΔΙΑΙΡ./0!"]
ABSENT = ["#N/A", "#N/D", "#NV", "#Н/Д", "#HIÁNYZIK"]  # noqa: RUF001
AGE = [("age", ["0-9", "10+"])]


def series(text, name="n", **keys):
    content = text.replace("|", "\n").encode()
    return read_series(content, CaseFile(time=("day",), **keys), [name], counts=True)


@pytest.mark.parametrize("error", BROKEN + ABSENT)
def test_a_row_that_begins_with_an_error_does_not_vanish(error):
    def file(text):
        return text.format(error).replace("|", "\n").encode()

    ages = ArrayFile(labels=("age",), value="n", combine="sum")
    for read in (
        lambda: read_runs(file("k,m|1,1|{},2|3,3"), ["k", "m"], None, None, None),
        lambda: read_array(file("age,n|0-9,1|10-19,2|{},3"), AGE, ages),
        lambda: read_array(file("0-9,1|10-19,2|{},3"), AGE, ArrayFile(combine="sum")),
        lambda: read_labels(file("id,n|a,1|{},2|c,3"), "id"),
        lambda: series(f"day,n|1,1|2,2|{error},3"),
    ):
        with pytest.raises(InputError, match=r"row [34]") as caught:
            read()
        assert error in str(caught.value)
    assert series(f'id,day,n|a,1,1|{error},2,"2,000"').values.tolist() == [[1, 2000]]
    cases = series(f"id,day|a,1|{error},1", "count", layout="linelist")
    assert cases.values.tolist() == [[2]]


def test_a_broken_label_may_be_one_that_where_wants_but_a_comment_is_skipped():
    where = {"where": {"land": ("A",)}}
    with pytest.raises(InputError, match="row 3: its land is the spreadsheet's error"):
        series("land,day,n|A,1,1|#NAME?,2,2|A,3,3", **where)
    for first in ("#N/D", "#A", "# why?", "#####", "#2020/03"):
        assert series(f"land,day,n|A,1,1|{first},2,2|A,3,3", **where).times.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("tables", "text", "message"),
    [
        ({"sample": {}}, "k\n1\nsome\n", "'some' under k is not a number; correct it, or remove"),
        ({"sample": {}}, "k;X\n1,5;1\n2.5;1\n", "or set decimal"),
        (
            {"schedule": {"k": {"time": "day", "column": "k"}}},
            "day,k\n0,1\n0,2\n",
            "set duplicates",
        ),
    ],
)
def test_a_remedy_names_only_keys_of_the_table_in_question(tmp_path, tables, text, message):
    (file := tmp_path / "f.csv").write_text(text.replace("X", "initial.X"))
    (tables.get("schedule", {}).get("k") or tables["sample"])["file"] = file
    with pytest.raises(InputError, match=message) as caught:
        set_up(Spec(model={"flows": ["X ->: k*X"]}, initial={"X": 1}, **tables), None)
    assert "data." not in str(caught.value).replace(str(file), "")


@pytest.mark.parametrize("tables", [{"grid": {"zzz": [1]}}, {"parameters": {"k": "zzz"}}])
def test_only_names_that_the_user_can_write_are_suggested(tables):
    given = {"model": {"flows": ["X ->: k*X"]}, "initial": {"X": 1}, "parameters": {"k": 1}}
    spec = Spec(**given | tables, scenarios={"base": {}, "fast": {"k": "2*k"}})
    with pytest.raises(InputError, match=r"Choose from: [\w.]+(, [\w.]+)*$"):
        set_up(spec, None)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"scenarios": {f"s{i}": {} for i in range(1001)}}, "1,001 entries; the limit is 1,000$"),
        ({"sample": {"n": 4, "ranges": {}}}, "^sample.ranges: it is empty"),
        ({"time": {"stop": 0}}, "^time.stop: must be above 0, not 0"),
        ({"event": {"e": {"at": 1, "once": 1}}}, "expected true or false, not 1$"),
        ({"sample": {"file": ["a.csv", "b.csv"]}}, "expected the name of one file"),
    ],
)
def test_a_table_that_is_wrong_is_described_in_the_specs_own_terms(tables, message):
    with pytest.raises(InputError, match=message):
        Spec(model="seiqr", **tables)
