"""The limits on specs, model files, case files, array files, workbooks and SBML."""

import tomllib
import zipfile

import numpy as np
import openpyxl
import pytest

from tests.sizes.capped import MARKS, as_toml, capped, results, start

pytestmark = MARKS


@pytest.fixture
def folder(tmp_path):
    """pytest keeps its folders, and these files are large."""
    yield tmp_path
    for file in tmp_path.glob("*.*"):
        if file.is_file():
            file.unlink()


def labels(count):
    return [f"n{i}" for i in range(count)]


def padded(text, size):
    """With lines of comment, up to that many bytes."""
    lines, rest = divmod(size - len(text), 100)
    return text + ("#" * 99 + "\n") * lines + "\n" * rest


def test_a_spec_of_20_mb_and_a_model_file_of_500_mb(folder):
    model = """import epijax
model = epijax.Model(name="m", field=lambda t, y, p: {"X": -y.X}, initial={"X": 1}, parameters={})
"""
    (folder / "large.py").write_text(padded(model, 500 * 10**6))
    spec = as_toml({"model": "large.py:model", "time": {"stop": 1}})
    data = results(folder, padded(spec, 20 * 10**6))
    np.testing.assert_allclose(data.X, np.exp(-data.time), 1e-5)


def test_a_case_file_of_500_mb_with_20_million_rows_and_values_at_100_000_times(folder):
    """The series has 200 regions by 100,000 days. Its last row makes way for the header."""
    day = "".join(f"DAY,region_{i:06},{100 + i}\n" for i in range(200))
    with (folder / "cases.csv").open("w") as file:
        file.write("day,region,ill".ljust(24) + "\n")
        file.writelines(day.replace("DAY", f"{t:06}") for t in range(99_999))
        file.write(day.replace("DAY", "099999")[:-25])
    assert (folder / "cases.csv").stat().st_size == 500 * 10**6
    spec = {
        "strata": {"region": [f"region_{i:06}" for i in range(200)]},
        "model": {"flows": ["X ->: k*X"], "by": {"X": ["region"]}},
        "initial": {"X": "each(1)"},
        "data": {"file": "cases.csv", "time": "day", "by": {"region": "region"}},
        "observe": {"ill": "X"},
        "free": {"k": [0, 1]},
    }
    done = start(folder, spec, "--dry-run", verb="fit")
    assert "19,999,999 rows used, t = 0 to 99999" in done.stdout


def test_array_files_of_20_million_long_rows_and_200_000_plain_ones(folder):
    block = "".join(f"FROM,n{i},{i % 3}\n" for i in range(4000))
    with (folder / "long.csv").open("w") as file:
        file.write("from,to,trips\n")
        file.writelines(block.replace("FROM", f"n{i}") for i in range(4999))
        file.write(block.replace("FROM", "n4999").partition("\n")[2])
    (folder / "plain.csv").write_text("".join(f"n{i},{i % 5}\n" for i in range(200_000)))
    trips = {"file": "long.csv", "labels": ["from", "to"], "value": "trips", "fill": 0}
    spec = {
        "strata": {"home": labels(5000), "work": labels(4000)},
        "model": {"flows": ["-> X: sum(trips, work)*people"], "by": {"X": ["home"]}},
        "parameters": {
            "trips": {"by": ["home", "work"], **trips},
            "people": {"by": "home", "file": "plain.csv"},
        },
        "initial": {"X": "1 + 0*people"},
        "time": {"stop": 1, "points": 2},
    }
    exact = 1 + sum(i % 3 for i in range(4000)) * (np.arange(5000) % 5)
    np.testing.assert_allclose(results(folder, spec).X[-1], exact, 1e-6)


def test_a_workbook_that_unpacks_to_2_gb_with_its_header_in_row_200(folder):
    """The bulk is a picture, since cells of that size would take many minutes to read."""
    book = openpyxl.Workbook()
    for row in [*[["A title"]] * 199, ["day", "k"], [0, 1], [1, 3]]:
        book.active.append(row)
    book.save(file := folder / "rates.xlsx")
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        pieces, rest = divmod(2 * 10**9 - sum(part.file_size for part in archive.infolist()), 10**7)
        with archive.open("xl/media/picture.bmp", "w") as picture:
            picture.writelines([*[bytes(10**7)] * pieces, bytes(rest)])
    spec = {
        "model": {"flows": ["-> X: k"]},
        "initial": {"X": 1},
        "schedule": {"k": {"file": "rates.xlsx", "time": "day", "column": "k"}},
        "time": {"stop": 2, "points": 3},
    }
    np.testing.assert_allclose(results(folder, spec).X, [1, 2, 5], 1e-6)


def imported(folder, text):
    """The spec that an SBML document becomes."""
    (folder / "model.xml").write_text(text)
    capped(folder, "import", "model.xml", "--out", "imported.toml")
    return tomllib.loads((folder / "imported.toml").read_text())


def test_sbml_of_20_mb_with_10_000_parameters_and_the_deepest_xml_and_formula(folder):
    sbml = pytest.importorskip("tests.support.sbml_files")
    deepest = "abs(" * 99 + "k9999" + ")" * 99
    text = sbml.document(
        {"X": 1},
        parameters={f"k{i}": i / 9999 for i in range(10_000)},
        reactions=[sbml.reaction("X ->", f"X*{deepest}")],
    )
    nested = '<a xmlns="urn:example">' * 197 + "</a>" * 197
    text = text.replace("<model>", f"<model><annotation>{nested}</annotation>")
    spec = imported(folder, text.ljust(20 * 10**6))
    data = results(folder, spec | {"time": {"stop": 1}})
    np.testing.assert_allclose(data.X, np.exp(-data.time), 1e-5)


def test_sbml_with_a_million_parts_in_all(folder):
    """A call counts its function's parts twice: as they are read, and written out."""
    sbml = pytest.importorskip("tests.support.sbml_files")
    half = " + ".join(["x"] * 620)
    text = sbml.document(
        {"X": 1},
        parameters={"k": 1} | {f"r{i}": 0 for i in range(400)},
        functions={"f": f"lambda(x, ({half})*({half}))"},
        rules=[sbml.rule("assignment", f"r{i}", "f(X)") for i in range(400)],
        reactions=[sbml.reaction("X ->", "k*X")],
    )
    assert imported(folder, text)["define"]["r399"].count("X") == 1240


def test_an_sbml_formula_of_10_000_parts(folder):
    """Written out it is longer than a spec allows, unless most of it is zeros that fall away."""
    sbml = pytest.importorskip("tests.support.sbml_files")
    total = "<apply><plus/>" + "<cn>0</cn>" * 9_996 + "<ci>X</ci></apply>"
    text = sbml.document({"X": 1}, reactions=[sbml.reaction("X ->", "X")])
    spec = imported(folder, text.replace("<ci> X </ci>", total))
    assert [flow.replace(" ", "") for flow in spec["model"]["flows"]] == ["X->:X"]
