"""Arrays and labels in the forms that people publish and save them."""

import datetime as dt
import subprocess
import sys

import numpy as np
import pytest

from epijax import InputError
from epijax.readers.arrays import bulk
from epijax.readers.arrays.read import ArrayFile, read_array, read_labels
from epijax.readers.labels.matching import Labels
from tests.readers.cases.test_series import workbook
from tests.readers.sheets.test_workbook import book

AGE, RISK = ("age", ["0-4", "5-9", "10+"]), ("risk", ["low", "high"])
MATRIX = [[1.5, 2, 3], [4, 5.25, 6], [7, 8, 0]]
BARE = "1.5,2,3\n4,5.25,6\n7,8,0\n"
LABELLED = ",0-4,5-9,10+\n0-4,1.5,2,3\n5-9,4,5.25,6\n10+,7,8,0\n"
LONG = "from,to,n\n" + "".join(
    f"{AGE[1][i]},{AGE[1][j]},{MATRIX[i][j]}\n" for j in (2, 0, 1) for i in range(3)
)
COLUMNS = {"labels": ("from", "to"), "value": "n"}
SUM = {"combine": "sum"}


def read(content, by=(AGE, AGE), **keys):
    content = content.encode() if isinstance(content, str) else content
    return read_array(content, by, ArrayFile(**keys))


@pytest.fixture(params=["row by row", "pandas"])
def _with_and_without_pandas(request, monkeypatch):
    """Run a test twice, the second time with its long files read by pandas, as large ones are."""
    if request.param == "pandas":
        monkeypatch.setattr(bulk, "MIN_CHARACTERS", 1)
        monkeypatch.setattr(bulk, "_PIECE_CHARACTERS", 50)


def indexed(head, names):
    return head + "".join(f"{n},{row}\n" for n, row in zip(names, BARE.split(), strict=True))


SAME = {
    "bare": (BARE, {}),
    "savetxt": ("# made up\n" + BARE.replace(",", "e+00 "), {}),
    "decimal commas": (BARE.replace(",", ";").replace(".", ","), {}),
    "utf-16 tabs": (BARE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), {}),
    "title and note": ("Contacts, 2020\n\n" + BARE + "\nSource: made up, 2020\n", {}),
    "margins": ("".join(f",{row},\n" for row in BARE.split()), {}),
    "X1": ("X1,X2,X3\n" + BARE, {}),
    "pandas": (indexed(",0,1,2\n", "012"), {}),
    "pandas, no index": ("0,1,2\n" + BARE, {}),
    "write.csv": (indexed('"","V1","V2","V3"\n', "123"), {}),
    "write.table": (indexed('"V1","V2","V3"\n', "123").replace(",", " "), {}),
    "make.names": (indexed(",X0.4,X5.9,X10.\n", AGE[1]), {}),
    "labelled": (LABELLED, {}),
    "corner": ("age" + LABELLED, {}),
    "no corner": (LABELLED[1:], {}),
    "rows only": (indexed("", AGE[1]), {}),
    "headings only": ("10+,0-4,5-9\n0,7,8\n3,1.5,2\n6,4,5.25\n", {}),
    "shuffled, respelt, with totals": (
        'x,"[10,Inf)",00-04,5 to 9,Total\n05-09,6,4,5.25,15\nA10+,0,7,8,15\n<5,3,1.5,2,6\n'
        "Total,9,12,15,36\n",
        {},
    ),
    "made dates": (LABELLED.replace("5-9", "9-May"), {}),
    "transposed": ("1.5,4,7\n2,5.25,8\n3,6,0\n", {"transpose": True}),
    "blank": (BARE.replace(",0", ","), {"fill": 0}),
    "stacked": (
        "place,age,0-4,5-9,10+\n"
        + "".join(f"{p},{row}\n" for p in "ab" for row in LABELLED.split()[1:]).replace(
            "a,5-9,4", "a,5-9,9"
        ),
        {"where": {"place": ("b",)}},
    ),
    "workbook": (workbook([["notes"]], [["Title"], [], *([None, *row] for row in MATRIX)]), {}),
    "sheet": (workbook([[1]], MATRIX), {"sheet": "s1"}),
    "long": (LONG, COLUMNS),
    "long, chosen": (
        "place,from,to,n\n" + "".join(f"{p},{row}\n" for row in LONG.split()[1:] for p in "ab"),
        COLUMNS | {"where": {"place": ("b",)}},
    ),
    "long, decimal commas": (LONG.replace(",", ";").replace(".", ","), COLUMNS),
    "long, sparse": (LONG.replace("10+,10+,0\n", ""), COLUMNS | {"fill": 0}),
    "long, transposed": (LONG, {"labels": ("to", "from"), "value": "n", "transpose": True}),
    "long, untidy": (
        "Title\n" + LONG.replace(",", ";").replace(".", ",") + "# 0-4;0-4;9\nall;all;?!\nNote\n",
        COLUMNS,
    ),
}


@pytest.mark.parametrize(("content", "keys"), SAME.values(), ids=SAME)
@pytest.mark.usefixtures("_with_and_without_pandas")
def test_every_form_of_a_matrix_reads_the_same(content, keys):
    values, _ = read(content, **keys)
    assert (values.tolist(), values.dtype) == (MATRIX, np.float64)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("10\n20\n3000\n", {}),
        ("people\n10\n20\n3000\n", {}),
        ("10,20,3000\n", {}),
        ("10+,0-4,5-9\n3000,10,20\n", {}),
        ("10+,3000\n0-4,10\n5-9,20\n", {}),
        ('age,2020\n0-4,10\n5-9,20\n10+,"3,000"\nTotal,3030\n', {}),
        ('"x"\n"5-9" 20\n"0-4" 10\n"10+" 3000\n', {}),
        (",0\n0,10\n1,20\n2,3000\n", {}),
        ("10,0\n20,0\n3000,0\n", {"decimal": ","}),
        ("0,4\n1-4,6\n5-9,20\n10-79,2000\n80+,1000\n", SUM),
        ("0,4\n1-4,6\n5-9,20\n10-14,2000\n15,1000\n", SUM),
        ("0,4\n2-4,6\n5-9,20\n10+,3000\n", SUM | {"fill": 0}),
        (workbook([("0-4", 10), (dt.date(2024, 5, 9), 20), ("Oct-14", 3), ("15+", 2997)]), SUM),
        ("id,n,a\nx,3000,10+\ny,10,0-4\nz,20,5-9\nt,1,0+\n", {"labels": ("a",), "value": "n"}),
    ],
    ids=lambda value: "",
)
def test_every_form_of_a_vector_reads_the_same(content, keys):
    assert read(content, [AGE], **keys)[0].tolist() == [10, 20, 3000]


@pytest.mark.parametrize(
    "content",
    [
        "1,2\n3,4\n",
        ",2000,1000\n2000,4,3\n1000,2,1\n",
        "id,01000,02000\n01000,1,2\n02000,3,4\n",
        "2000,1000\n2000,4,3\n1000,2,1\n",
        "2000,1000\n4,3\n2,1\n",
        "2000,4,3\n1000,2,1\n",
        "id,1000,2000,3000\n1000,1,2,9\n2000,3,4,9\n3000,9,9,9\n",
    ],
)
def test_labels_that_are_numbers_are_told_from_values(content):
    state = ("state", ["01000", "02000"])
    assert read(content, [state, state])[0].tolist() == [[1, 2], [3, 4]]


def test_axes_come_in_the_order_of_by():
    turned = ",0-4,5-9,10+\nhigh,2,4,6\nlow,1,3,5\n"
    assert read(turned, [AGE, RISK], transpose=True)[0].tolist() == [[1, 2], [3, 4], [5, 6]]
    rows = [f"{c},{b},{a},{100 * a + 10 * b + c}" for a, b, c in np.ndindex(2, 3, 4)]
    by = [(name, list(map(str, range(size)))) for name, size in zip("abc", (2, 3, 4), strict=True)]
    values, _ = read("\n".join(["c,b,a,n", *rows[::-1]]), by, labels=("a", "b", "c"), value="n")
    assert (values.shape, values[1, 2, 3], values[0, 1, 2]) == ((2, 3, 4), 123, 12)


@pytest.mark.parametrize(("content", "keys"), [(LABELLED, {}), (LONG, COLUMNS)])
def test_a_matrix_is_summed_along_both_sides(content, keys):
    coarse = ("age", ["10+", "0-9"])
    assert read(content, [coarse, coarse], **keys, **SUM)[0].tolist() == [[0, 15], [9, 12.75]]


def test_the_notes_say_what_was_skipped_filled_or_recovered():
    notes = "\n".join(read("0-4,1\n9-May,2\nunknown,3\n10+,\n", [AGE], fill=0)[1])
    assert all(words in notes for words in ("'unknown'", "1 of 3 entries", "'9-May'"))


ONE = {"by": [AGE]}


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        ("1,2\n3,4\n", {}, "2 x 2.*3 x 3.*'0-4'"),
        ("1,2,3,4\n" * 4, {}, "4 x 4.*3 x 3"),
        ("9,9,9\n" + BARE, {}, "4 x 3.*3 x 3"),
        ("1,2,3,4\n" * 3, {}, "3 x 4.*3 x 3"),
        ("1\n2\n", ONE, "2 numbers.*needs 3"),
        (BARE.replace("4,", ""), {"fill": 0}, "row 2: it has 2 cells"),
        ("1,2,3\n4,5,6\n", {"by": [AGE, RISK]}, "2 x 3.*3 x 2.*transpose = true"),
        (",0-4,5-9,10+\nlow,1,2,3\nhigh,4,5,6\n", {"by": [AGE, RISK]}, "transpose = true"),
        (",lo,hi\n0-4,1,2\n5-9,1,2\n10+,1,2\n", {"by": [AGE, RISK]}, "no 'low', 'high'"),
        ("0-9,10-19,20+\n" + BARE, {}, "'0-9' straddles"),
        (BARE.replace("5.25", "-5"), {}, "row 2.*'-5' for '5-9', '5-9' is negative"),
        (BARE.replace("6", ""), {}, "row 2.*'5-9', '10\\+' is missing.*fill = 0"),
        (BARE.replace("6", "NA"), {"fill": 0}, "row 2.*is missing"),
        (LONG.replace("5.25", ""), COLUMNS | {"fill": 0}, "row 9.*is missing"),
        ("0,\n1,\n2,\n3,\n", {"by": [("age", list("0123"))]}, "no values"),
        (BARE.replace("6", "6x"), {"fill": 0}, "row 2.*'6x'.*not a number"),
        (BARE.replace("6", "1e999"), {}, "row 2.*not a number"),
        (LABELLED.replace("\n5-9", "\n00-04"), {"fill": 0}, "rows 2 and 3.*'0-4' is repeated"),
        (LONG + "0 to 4,5-9,1\n", COLUMNS, "rows 8 and 11.*'0-4', '5-9'.*repeated"),
        (LONG.replace("10+,10+,0\n", ""), COLUMNS, "no entry for '10\\+', '10\\+'.*fill"),
        (LONG.replace("5.25", "-1"), COLUMNS, "row 9.*negative"),
        (LONG.replace("5.25", "5,250"), COLUMNS, "row 9: it has 4 cells"),
        (LONG.replace("\n5-9,10+", "\n,10+"), COLUMNS | {"fill": 0}, "row 3.*no label"),
        (LONG, {"labels": ("from",), "value": "n"}, "a column for each"),
        (LONG, COLUMNS | {"where": {"to": ("x",)}}, "^where: no row"),
        (
            "a,s,n\n0-4,f,1\n0-4,m,1\n",
            ONE | {"labels": ("a",), "value": "n", "fill": 0},
            '"s" = "f"',
        ),
        ("0-4,1\n10+,2\n", ONE, "no '5-9' of age.*fill"),
        ("low,1\nhihg,2\n", {"by": [RISK], "fill": 0}, "no 'high'.*'hihg'"),
        ("0-4,1\n5-9,1\n10+,1x\n", ONE | {"fill": 0}, "row 3.*not a number"),
        ("0-4,1x\n5-9,1\n10+,1\n", ONE | {"fill": 0}, "row 1.*not a number"),
        ("0-4,1\n5-14,2\n15+,3\n", ONE | SUM, "row 2.*'5-14' straddles.*'5-9', '10\\+'"),
        ("0,1\n1-4,1\n5-9,2\n10+,3\n", ONE | {"fill": 0}, "row 1.*combine"),
        ("0,1\n2-4,1\n5-9,2\n10+,3\n", ONE | SUM, "leave out 1.*'0-4'"),
        ("0-4,1\n5-9,2\n10-89,3\n90 ja yli,4\n", ONE | SUM, "row 4.*'90 ja yli'"),
        ("0-3,1\n5-9,2\n10+,3\n", ONE | SUM, "leave out 4"),
        ("0-4,1\n5-9,2\n10,3\n12+,3\n", ONE | SUM, "leave out 11"),
        ("0,1\n0-4,1\n5-9,2\n10+,3\n", ONE | SUM, "rows 1 and 2.*overlap"),
        ("0-4,1\n3-Feb,2\n10+,3\n", ONE | {"fill": 0}, "3-Feb"),
        ("0-4,1,2\n5-9,1,2\n10+,1,2\n", ONE, "3 columns.*labels"),
        ("1,5\n2\n3,5\n", ONE, "row 1.*decimal"),
        (workbook(MATRIX, MATRIX), {}, "s0, s1.*sheet"),
        (book([(1,), ("=A1",), (3,)]), ONE, "A2 was never calculated"),
        (book([("0-4", 1), ("5-9", None), ("10+", 3)], ["B1:B2"]), ONE, "B1:B2 are merged"),
        ("", {}, "no table"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
@pytest.mark.usefixtures("_with_and_without_pandas")
def test_what_is_wrong_is_refused_with_its_labels_and_row(content, keys, words):
    with pytest.raises(InputError, match=words):
        read(content, **keys)


@pytest.mark.parametrize("layout", ["bare", "labelled", "long"])
def test_an_array_of_many_blocks_keeps_its_order(layout):
    generator, size = np.random.default_rng(0), 160
    matrix, order = generator.random((size, size)), generator.permutation(size)
    ids = np.array([f"{7 * i:05}" for i in range(size)])
    lines = {
        "bare": (map(str, row) for row in matrix),
        "labelled": [["", *ids[order]], *([ids[i], *map(str, matrix[i, order])] for i in order)],
        "long": [
            ["from", "to", "n"],
            *([ids[i], ids[j], str(matrix[i, j])] for i in order for j in order),
        ],
    }[layout]
    keys = COLUMNS if layout == "long" else {}
    values, _ = read("\n".join(map(",".join, lines)), [("id", ids.tolist())] * 2, **keys)
    np.testing.assert_array_equal(values, matrix)


@pytest.mark.parametrize(
    ("spellings", "index"),
    [
        (["0-4", "0 to 4", "00-04", "[0,5)", "[0, 4]", "A00-A04", "0\u20134 years", "<5"], 0),
        (["5-9", "(4,9]", "9-May", "05. Sep", dt.datetime(2024, 9, 5), "5/9/2024"], 1),
        (["75+", "[75,Inf)", "75 and over", "Aged 75 or older", ">=75", "A75+", "Y_GE75"], 2),
        (["06000", "6000", 6000, 6000.0, "6.000000e+03", "6000.00"], 3),
        (["Wales", " WALES "], 4),
        (["0-5", "[0,4)", "75", ">75", "4-0", "6,000", "", "Wale"], None),
    ],
)
def test_a_label_is_found_however_it_is_spelt(spellings, index):
    labels = ["0-4", "5-9", "75+", "06000", "Wales"]
    assert [Labels(labels).find(label) for label in spellings] == [index] * len(spellings)


def test_a_file_with_only_the_columns_of_where_is_refused():
    with pytest.raises(InputError, match="no table of numbers"):
        read("sex\nf\nf\n", [AGE], where={"sex": ("f",)})


def test_exact_text_comes_first_and_a_tie_is_refused():
    assert (Labels(["01", "1"]).find("1"), Labels(["A", "a"]).find("a")) == (1, 1)
    with pytest.raises(InputError, match="'01' or '001'"):
        Labels(["01", "001"]).find(1)


@pytest.mark.parametrize(
    ("content", "keys", "labels"),
    [
        ("id,n\n06000,1\nNA,2\n01000,3\nTotal,6\n", {}, ("06000", "NA", "01000")),
        ("id,to,n\nb,a,1\nb,b,1\na,a,1\na,b,1\n", {}, ("b", "a")),
        ("id,year\nb,1\na,2\nb,2\n", {"where": {"year": (2,)}}, ("a", "b")),
        ("Title\nid\nNew York\nOhio\n", {}, ("New York", "Ohio")),
    ],
)
def test_labels_are_text_in_the_files_order(content, keys, labels):
    assert read_labels(content.encode(), "id", **keys) == labels


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id,n\na,1\nb,2\na,3\n", "rows 2 and 4.*'a' is repeated"),
        ("id\na\nb\na\nb\n", "rows 2 and 4.*'a' is repeated"),
        ("id,n\na,1\n,2\nb,3\n", "row 3.*no label"),
        ("id,n\na,1\nA,2\n", "differ only in case"),
        ("id\n0-4\n9-May\n", "row 3.*'9-May'"),
    ],
)
def test_a_mistake_among_labels_is_refused(content, words):
    with pytest.raises(InputError, match=words):
        read_labels(content.encode(), "id")


def test_the_readers_import_no_slow_library():
    code = (
        "import sys, epijax.readers.arrays.read, epijax.readers.cases.periods;"
        "print(*{'jax', 'pandas', 'openpyxl', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_a_total_does_not_hide_a_later_row_without_its_label():
    content = "from,to,n\nTotal,,255\n0-4,0-4,120\n0-4,,135\n5-9,5-9,1\n10+,10+,2\n"
    with pytest.raises(InputError, match="row 4: it has no label under to"):
        read(content, labels=["from", "to"], value="n", fill=0)


@pytest.mark.versions
@pytest.mark.usefixtures("_with_and_without_pandas")
def test_a_tiny_number_keeps_all_its_digits():
    content = "age,n\n0-4,0.00000000000001953\n5-9,0.5\n10+,0.25\n"
    values, _ = read(content, [AGE], labels=["age"], value="n")
    assert values.tolist() == [1.953e-14, 0.5, 0.25]
