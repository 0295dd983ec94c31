"""Case files in the forms that people save them."""

import datetime as dt
import io

import numpy as np
import openpyxl
import pytest

from epijax import InputError
from epijax.readers.cases.series import read_series
from epijax.spec.schema.fit import DataTable

DATES = [dt.date(2020, 3, 10) + dt.timedelta(day) for day in (0, 1, 2, 4, 5)]
VALUES = [7.5, 980, np.nan, 1234, 1234567.25]


def table(
    dates="%Y-%m-%d", cells=("7.5", "980", "", "1234", "1234567.25"), by=",", head=("date", "cases")
):
    """Return the text of a file of `DATES` in the pattern `dates`, with the delimiter `by`."""
    rows = [head, *((date.strftime(dates), cell) for date, cell in zip(DATES, cells, strict=True))]
    return "".join(by.join(row) + "\n" for row in rows)


def workbook(*sheets):
    """Return the bytes of a workbook with a worksheet for each list of rows."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{index}")
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def read(content, names=("cases",), counts=False, strata=None, **keys):
    """Return the series in a file. `keys` are those of `[data]`."""
    content = content.encode() if isinstance(content, str) else content
    keys = keys if "layout" in keys else {"time": "date"} | keys
    return read_series(
        content, DataTable(file="f", **keys).options, names, counts=counts, by=strata
    )


HEAD, *ROWS = table().splitlines(keepends=True)
SPACED = [row.replace(",\n", ",NA\n").replace(",", " ") for row in ROWS]
CELLS = [("Date", "Cases"), *zip(DATES, (7.5, 980, None, "1234", 1234567.25), strict=True)]
SAME = {
    "clean": table(),
    "bom and crlf": b"\xef\xbb\xbf" + table().replace("\n", "\r\n").encode(),
    "utf-16 tabs": table(by="\t").encode("utf-16"),
    "latin-1 title": ("Fälle, täglich\n\n" + table()).encode("cp1252"),
    "comments": '# a "lone quote, date\n' + HEAD + "# revised\n" + "".join(ROWS),
    "commented header": "# " + table(),
    "sep line": "sep=;\n" + table(by=";"),
    "decimal commas": table("%d.%m.%Y", ("7,5", "980", "-", "1.234", "1.234.567,25"), ";"),
    "quoted thousands": table(cells=("7.5", "980", "NA", '"1,234"', '"1,234,567.25"')),
    "spaced thousands": table(cells=("7,5", "980", "n/a", "1\u202f234", "1\xa0234 567,25"), by="|"),
    "scientific": table(cells=("7.5E+00", "+980", "#N/A", "1.234e3", "1'234'567.25")),
    "headings": table(head=(" Date ", '"CASES"'), by=", "),
    "aligned": table(by="   ").replace("   \n", "   NA\n"),
    "blank rows and shuffled": HEAD + ",\n\n".join(ROWS[::-1]),
    "units and footer": HEAD
    + "day,people\n"
    + "".join(ROWS)
    + "Total,1236788.75\nSource: ministry 2020\n",
    "day first": table("%d/%m/%y"),
    "month first with clock": table("%m/%d/%Y 6:00:00 PM"),
    "timestamps": table("%Y-%m-%dT18:00:00+01:00"),
    "compact": table("%Y%m%d"),
    "month names": table('"%A, %B %dth, %Y"'),
    "short month names": table("%d-%b-%y"),
    "german months": table("%d. März %Y"),
    "day numbers": HEAD
    + "".join(
        f"{43900 + d},{row.split(',')[1]}" for d, row in zip((0, 1, 2, 4, 5), ROWS, strict=True)
    ),
    "write.table": '"date" "cases"\n' + "".join(f'"{i}" {row}' for i, row in enumerate(SPACED, 1)),
    "write.table, a subset with tabs": '"date"\t"cases"\n'
    + "".join(f'"r{9 - i}" {row}' for i, row in enumerate(SPACED)).replace(" ", "\t"),
    "write.table, no quotes": "date cases\n"
    + "".join(f"{i} {row}" for i, row in enumerate(SPACED, 1)),
    "write.table, commas": HEAD + "".join(f"{i},{row}" for i, row in enumerate(ROWS, 1)),
    "trailing commas": HEAD + "".join(ROWS).replace("\n", ",\n"),
    "workbook": workbook([["notes"]], [["Cases by day"], [], *CELLS]),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_form_reads_the_same(content):
    series = read(content)
    assert (series.origin, series.times.tolist()) == (DATES[0], [0, 1, 2, 4, 5])
    np.testing.assert_array_equal(series.values, [VALUES])
    assert series.notes[0].startswith("4 rows used, 2020-03-10 to 2020-03-15")


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        ("date,cases\n01/02/2020,1\n02/02/2020,2\n", {}, "row 2.*date_format.*day_first"),
        ("date,cases\n13/02/2020,1\n02/14/2020,2\n", {}, "row 3.*like the others"),
        (table() + "2020-13-45,3\n", {}, "row 7.*2020-13-45"),
        (table() + ROWS[1], {}, "rows 3 and 7.*where.*duplicates"),
        (HEAD + ROWS[0] + ",5\n" + ROWS[1], {}, "row 3: it has a value"),
        (table().replace("980", "-3"), {"counts": True}, "row 3.*data.negative"),
        (table().replace("980", "-999"), {}, "row 3.*data.missing"),
        (table().replace("980", "<5"), {}, "row 3.*data.missing"),
        (table().replace("1234\n", "1,234\n"), {}, "row 5: it has 3 cells"),
        ("date,cases\n1,1,234\n2,2,345\n", {}, "row 2: it has 3 cells"),
        ('"date","cases"\n"2020-01-01",1,234\n', {}, "row 2: it has 3 cells"),
        ("date\tcases\n1\t9\t0\n2\t7\t1\n", {}, "row 2.*every column a heading"),
        ('date,cases,x\n1,2,"a\nb"\n2,?!,c\n', {}, "row 4"),
        (table().replace("980", '"980'), {}, "row 3: a quote"),
        ("date\tcases\n1\t1,234\n2\t2,345\n", {}, "row 2.*data.decimal"),
        ("date;cases\n1;1,5\n2;2.5\n", {}, "row 2.*data.decimal"),
        (table(head=("date", "case")), {}, "Did you mean 'case'"),
        ("date,cases,Cases ,cases\n1,2,3,4\n", {}, "2 columns"),
        ("date,cases,area\n1,2,North\n", {"where": {"area": "Nort"}}, "Did you mean 'North'"),
        (table(), {"origin": "2020-03-11"}, "row 2.*before t = 0"),
        (table(), {"from": 3}, "data.from.*dates"),
        (table(), {"from": "2021-01-01"}, "no row lies between"),
        ("date,cases\n1990,1\n1991,2\n", {}, "data.origin"),
        ("date,cases\n202001,1\n202002,2\n", {}, "iso_week.*month"),
        (workbook(CELLS, CELLS), {}, "data.sheet"),
        (b"PK\x03\x04junk", {}, "workbook"),
        ("", {}, "no table"),
        (HEAD, {}, "no rows"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_wrong_is_refused_by_row_and_key(content, keys, words):
    with pytest.raises(InputError, match=words):
        read(content, **keys)


@pytest.mark.parametrize(
    ("content", "keys", "times", "values"),
    [
        ("date,cases\n01/02/2020,1\n02/02/2020,2\n", {"date_format": "%m/%d/%Y"}, [0, 31], [1, 2]),
        ("date,cases\n1,2\n1,3\n2,\n2,1\n", {"duplicates": "sum"}, [1, 2], [5, np.nan]),
        *(
            ("date,cases\n2,\n1,\n1,2\n1,6\n1,\n", {"duplicates": how}, [1, 2], [value, np.nan])
            for how, value in (("mean", 4), ("first", 2), ("last", 6))
        ),
        ("date,cases\n1,-2\n2,3\n", {"negative": "skip", "counts": True}, [1, 2], [np.nan, 3]),
        (
            "date,cases\n1,-999\n2,<5\n3,0\n",
            {"missing": [-999, "<5"]},
            [1, 2, 3],
            [np.nan, np.nan, 0],
        ),
        ("date;cases\n0,5;980\n1;1.234\n", {}, [0.5, 1], [980, 1234]),
        ('date,cases\n1,"1,23,456"\n2,7\n', {}, [1, 2], [123456, 7]),
        ("date,cases\n1,1.234\n2,2.345\n", {}, [1, 2], [1.234, 2.345]),
        ("date,cases,id\n1,2,NA\n2,3,NO\n", {"where": {"id": "NA"}}, [1], [2]),
        (
            "date,cases,x\n1/2/20,2,a\n2/2/20,3,a\n13/2/20,3,b\n",
            {"where": {"x": "a"}},
            [0, 1],
            [2, 3],
        ),
        ("date,cases,x\n1,2,Łódź\n".encode("cp1250"), {"where": {"x": "łódź"}}, [1], [2]),
        ("date,cases\n2020-W52,1\n2020-W53,2\n2021-W01,3\n", {}, [0, 7, 14], [1, 2, 3]),
        ("date,cases\n2020-01,1\n2020-03,2\n", {}, [0, 60], [1, 2]),
        ("y,w,cases\n2014,53,1\n2015,1,2\n", {"time": ["y", "w"]}, [0, 7], [1, 2]),
        ("y,m,d,cases\n2014,1,31,1\n2014,2,1,2\n", {"time": ["y", "m", "d"]}, [0, 1], [1, 2]),
        (
            "area,lat,1/31/20,2/1/20,total\nA,1.5,1,2,3\nB,2.5,4,,4\n",
            {"layout": "wide", "where": {"area": "B"}, "names": ["value"]},
            [0, 1],
            [4, np.nan],
        ),
    ],
    ids=lambda value: "",
)
def test_keys_and_evidence_settle_it(content, keys, times, values):
    series = read(content, **keys)
    assert series.times.tolist() == times
    np.testing.assert_array_equal(series.values[0], values)


def test_a_file_of_many_blocks_is_read_as_one():
    """Only the last row kept shows that the commas are decimal. A comment lies in a later block."""
    rows = [f"{t}\t{area}\t{1 + t % 7},500\n" for t in range(4000) for area in "abc"]
    rows[9000:9000] = ["# revised\n"]
    content = "date\tarea\tcases\n" + "".join(rows) + "4000\ta\t0,5\n"
    strata = {"area": ("area", ["b", "a"])}
    series = read(content, strata=strata, where={"area": ["a", "b"]}, **{"from": 300})
    values = 1.5 + np.arange(300, 4000) % 7
    np.testing.assert_array_equal(series.values, [[[*values, np.nan], [*values, 0.5]]])
    skipped = "skipped: 4,000 by where, 600 outside from and to, 1 as no data (first: row 9002)"
    assert series.notes[1] == skipped
    with pytest.raises(InputError, match="row 12003: 'some' under cases"):
        read(content.replace("0,5", "some"), strata=strata, decimal=",", **{"from": 300})


def test_weeks_start_where_their_calendars_say():
    content = "date,cases\n201501,1\n201520,2\n"
    assert read(content).origin == dt.date.fromisocalendar(2015, 1, 1)
    assert read(content, date_format="%G%V").origin == dt.date(2014, 12, 29)
    assert read(content, date_format="mmwr_week").origin == dt.date(2015, 1, 4)


def cases(content, **keys):
    """Return the counts of a line list whose times are under `onset`."""
    return read(content, ["count"], layout="linelist", time="onset", **keys)


LINE_LIST = """id,onset,status
1,2022-05-06,confirmed
2,2022-05-02,confirmed
3,2022-05-09,suspected
4,2022-05-06 14:00,confirmed
5,,confirmed
6,2022-05-05,confirmed
Source: a register of 2022
"""


@pytest.mark.parametrize(
    ("content", "keys", "times", "counts"),
    [
        (LINE_LIST, {}, range(8), [1, 0, 0, 1, 2, 0, 0, 1]),
        (LINE_LIST, {"where": {"status": "confirmed"}}, range(5), [1, 0, 0, 1, 2]),
        (LINE_LIST, {"from": "2022-05-04", "to": "2022-05-07"}, range(4), [0, 1, 2, 0]),
        (LINE_LIST, {"from": "2022-04-01", "to": "2022-05-03"}, range(2), [1, 0]),
        ("onset\n3\n1\npending\n3\n", {"missing": "pending"}, [1, 2, 3], [1, 0, 2]),
        ("id,onset\na,1\n,2\nTotal,2\n", {}, [1, 2], [1, 1]),
        ("onset\n3\n1\n0\n3\n", {"missing": [0, 2]}, [1, 2, 3], [1, 0, 2]),
        ("onset\n2020-W52\n2021-W01\n2021-W01\n", {}, [0, 7, 14], [1, 0, 2]),
        ("onset\n2020-01\n2020-03\n", {}, [0, 31, 60], [1, 0, 1]),
    ],
    ids=lambda value: "",
)
def test_a_line_list_is_counted_with_zeros_between(content, keys, times, counts):
    series = cases(content, **keys)
    assert (series.times.tolist(), series.values.tolist()) == (list(times), [counts])


def test_a_line_list_says_how_many_cases_had_no_date():
    used, skipped, *_ = cases(LINE_LIST).notes
    assert used.startswith("5 rows used")
    assert "1 with no time (first: row 6)" in skipped


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id,onset\n1,2022-05-06\n2,pending\n", "row 3.*data.missing"),
        ("id,onset\n1,2022-05-06\n2,2022-05-32\n", "row 3.*2022-05-32"),
        ("id,onset\n1,2022-05-06\n2,1022-05-06\n", "row 3.*data.from"),
        ("id,onset\n1,1.5\n", "row 2.*whole"),
    ],
)
def test_no_case_is_dropped_for_a_bad_time(content, words):
    with pytest.raises(InputError, match=words):
        cases(content)


AGES = {"age": ("age", ["60+", "0-59"])}
BY_AGE = "date,age,cases\n1,00-59,1\n1,60+,2\n1,00+,3\n2,unknown,?!\n2,60+,0\n3,0 to 59,2\n"


@pytest.mark.parametrize(
    ("content", "keys", "gap"),
    [
        (BY_AGE, {}, np.nan),
        (
            "age,2020-01-01,2020-01-02,2020-01-03\n0-59,1,,2\n60+,2,0,\nunknown,1,1,1\n",
            {"layout": "wide", "names": ["value"]},
            np.nan,
        ),
        (
            "date,age\n1,0.5\n1,60\n1,80-89\n2,unknown\n3,0\n3,59\n",
            {"layout": "linelist", "time": "date", "names": ["count"]},
            0,
        ),
    ],
    ids=["long", "wide", "linelist"],
)
def test_each_label_has_its_own_series(content, keys, gap):
    series = read(content, strata=AGES, **keys)
    np.testing.assert_array_equal(series.values, [[[2, 0, gap], [1, gap, 2]]])
    assert any("'unknown' under age are skipped" in note for note in series.notes)


def test_strata_come_in_the_order_of_by():
    content = "date,age,sex,cases\n1,0-59,f,1\n1,60+,m,2\n1,60+,f,3\n1,60+,f,4\n"
    series = read(content, strata={"sex": ("sex", ["f", "m"])} | AGES, duplicates="sum")
    np.testing.assert_array_equal(series.values[0, ..., 0], [[7, 1], [2, np.nan]])


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (BY_AGE.replace("60+", "65+"), {}, "no row.*'60\\+'.*'65\\+'"),
        (BY_AGE, {"from": 3}, "no row.*'60\\+'"),
        (BY_AGE + "1,0-59,5\n", {}, "rows 2 and 8"),
        (
            "date,age\n1,50-69\n",
            {"layout": "linelist", "time": "date", "names": ["count"]},
            "row 2.*straddles",
        ),
    ],
    ids=["absent", "cut", "repeated", "straddling"],
)
def test_labels_that_do_not_fit_are_refused(content, keys, words):
    with pytest.raises(InputError, match=words):
        read(content, strata=AGES, **keys)


def test_a_marker_of_missing_values_is_still_a_time():
    series = read("date,cases\n0,5\n1,0\n99,7\n100,99\n101,3\n", missing=[0, 99])
    observed = np.isfinite(series.values[0])
    assert series.times[observed].tolist() == [0, 99, 101]
    assert series.values[0][observed].tolist() == [5, 7, 3]


def test_a_year_before_a_months_name_needs_a_pattern():
    content = "date,cases\n20-Mar-17,1\n20-Mar-18,2\n"
    with pytest.raises(InputError, match=r"row 2.*%y-%b-%d"):
        read(content, date_format="year_first")
    assert read(content, date_format="%y-%b-%d").times.tolist() == [0, 1]
