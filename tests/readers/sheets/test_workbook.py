"""What a workbook shows and what it stores can differ."""

import datetime as dt
import io
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from epijax import InputError
from tests.readers.cases.test_series import read

DAYS = [dt.date(2020, 3, day) for day in (10, 11, 12)]


def book(rows, merge=(), epoch=None, shown=None, edits=()):
    """Return the bytes of a workbook with these rows, and with the ranges in `merge` merged.

    `shown` is the number format of the first column, and `edits` replace text in the XML.
    """
    made, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    made.epoch = epoch or made.epoch
    for row in rows:
        made.active.append(row)
    for span in merge:
        made.active.merge_cells(span)
    for cell in made.active["A"] if shown else ():
        cell.number_format = shown
    made.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for before, after in edits:
                text = text.replace(before, after)
            new.writestr(name, text)
    return edited.getvalue()


SUMS = [("date", "cases"), (DAYS[0], 1), (DAYS[1], "=B2-1"), (DAYS[2], 3)]
ZERO, CALCULATED = ("<v></v>", "<v>0</v>"), ('fullCalcOnLoad="1"', "")


@pytest.mark.parametrize("edits", [[], [ZERO], [CALCULATED]], ids=["empty", "zero", "unflagged"])
@pytest.mark.parametrize(
    ("rows", "keys", "cell"),
    [
        (SUMS, {}, "B3"),
        ([("date", "cases"), (1, 1), ("=A2+1", 2)], {}, "A3"),
        ([("y", "w", "cases"), (2020, 1, 1), ("=A2", 2, 2)], {"time": ["y", "w"]}, "A3"),
        ([("date", "cases", "x"), (1, 1, "a"), (2, 2, "=C2")], {"where": {"x": "a"}}, "C3"),
        ([("x", DAYS[0], "=B1+1"), ("a", 1, 2)], {"layout": "wide", "names": ["value"]}, "C1"),
        (
            [("date",), (1,), ("=A2",)],
            {"layout": "linelist", "time": "date", "names": ["count"]},
            "A3",
        ),
    ],
    ids=["value", "time", "year", "where", "heading", "case"],
)
def test_a_formula_never_calculated_is_refused_by_its_cell(rows, keys, cell, edits):
    with pytest.raises(InputError, match=f"cell {cell} was never calculated"):
        read(book(rows, edits=edits), **keys)


def test_a_formula_calculated_as_zero_is_zero():
    assert read(book(SUMS, edits=[ZERO, CALCULATED])).values.tolist() == [[1, 0, 3]]


def test_formulas_that_are_not_needed_do_no_harm():
    rows = [("date", "cases", "twice"), (1, 5, "=2*B2"), (2, 6), (3, "=B3"), ("Total", "=B2+B3")]
    assert read(book(rows), to=2).values.tolist() == [[5, 6]]


AREAS = [("area", "date", "cases"), ("N", 1, 1), (None, 2, 2), ("S", 1, 3), (None, 2, 4)]


def test_a_merged_label_holds_for_all_its_rows():
    assert read(book(AREAS, ["A2:A3", "A4:A5"]), where={"area": "S"}).values.tolist() == [[3, 4]]
    years = book([("y", "week", "cases"), (2020, 1, 5), (None, 2, 6)], ["A2:A3"])
    assert read(years, time=["y", "week"]).times.tolist() == [0, 7]


def test_a_label_that_was_not_filled_down_is_refused():
    with pytest.raises(InputError, match=r"row 3.*area.*fill it down"):
        read(book(AREAS), where={"area": "N"})


def test_merged_titles_and_headings_do_no_harm():
    rows = [("cases",), ("date", "cases"), (), (1, 5), (2, 6)]
    assert read(book(rows, ["A1:C1", "A2:A3", "B2:C3"])).values.tolist() == [[5, 6]]


def test_a_merged_value_is_refused():
    with pytest.raises(InputError, match="B2:B3 are merged"):
        read(book([("date", "cases"), (1, 5), (2, None)], ["B2:B3"]))
    with pytest.raises(InputError, match="B2:C2 are merged"):
        read(book([("x", *DAYS), ("a", 5, None, 1)], ["B2:C2"]), ["value"], layout="wide")


@pytest.mark.parametrize("keys", [{}, {"date_format": "excel"}])
@pytest.mark.parametrize("first", [DAYS[0], (DAYS[0] - dt.date(1904, 1, 1)).days])
def test_day_numbers_count_from_the_workbooks_own_start(first, keys):
    assert read(book([("date", "cases"), (first, 1)], epoch=MAC_EPOCH), **keys).origin == DAYS[0]


@pytest.mark.parametrize(("shown", "ends"), [("mmm-yy", [31, 60]), ("d-mmm-yy", [0, 31])])
def test_dates_shown_as_months_are_months(shown, ends):
    rows = [("date", "cases"), (dt.date(2020, 1, 1), 1), (dt.date(2020, 2, 1), 2)]
    assert read(book(rows, shown=shown)).ends.tolist() == ends
