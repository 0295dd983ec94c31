"""The reference cases and the real case files, which are kept beside the checkout."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import epijax

SHARED = Path(__file__).parents[3] / "shared"
# The folders of cases/next that must pass.
FINISHED = (
    "faults",
    "define",
    "strata",
    "events",
    "posterior",
    "limits",
    "meaning",
    "answers",
    "optimisers",
)
CASES = sorted(SHARED.glob("cases/*/*.toml")) + [
    case for folder in FINISHED for case in sorted(SHARED.glob(f"cases/next/{folder}/*.toml"))
]
pytestmark = [
    pytest.mark.acceptance,
    pytest.mark.skipif(not SHARED.is_dir(), reason="there is no ../shared with cases and data"),
]


# The two longest tests come first, so that no worker is left with one of them at the end.
def test_the_experiments_with_the_provincial_fit(tmp_path):
    command = [
        sys.executable,
        "-m",
        "experiments",
        "--out",
        tmp_path,
        "--province",
        SHARED / "data" / "kp_2020.csv",
    ]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    assert len(list(tmp_path.glob("*/*.png"))) == 16

    def verdicts(page):
        rows = [line.split("|") for line in page.read_text().splitlines() if line.startswith("|")]
        return [row[1:4] + row[5:] for row in rows]

    assert verdicts(tmp_path / "claims.md") == verdicts(
        Path(__file__).parents[2] / "docs/papers.md"
    )


def test_released_stores_and_programs_still_work():
    done = subprocess.run(
        [sys.executable, SHARED / "released" / "check"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("case", CASES, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_case(case):
    done = subprocess.run(
        [sys.executable, SHARED / "cases" / "check", case], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("folder", FINISHED)
def test_a_finished_folder_has_cases(folder):
    assert any(case.parent.name == folder for case in CASES)


@pytest.mark.parametrize(
    "model",
    sorted([*SHARED.glob("data/sbml/*.xml"), *SHARED.glob("cases/next/sbml/*/*.xml")]),
    ids=lambda p: p.stem,
)
def test_an_sbml_model(model):
    done = subprocess.run(
        [sys.executable, SHARED / "cases" / "check_sbml", model], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("file", "time", "column", "options", "first_date"),
    [
        ("eyam_1666.csv", "time", "I", {}, None),
        (
            "france_sentinelles_incidence-PAY-3.csv",
            "week",
            "inc",
            {"encoding": "latin-1", "skiprows": 1},
            "1984-10-29",
        ),
        (
            "italy_dpc-covid19-ita-andamento-nazionale.csv",
            "data",
            "nuovi_positivi",
            {},
            "2020-02-24",
        ),
        ("us_cdc_ILINet.csv", ["YEAR", "WEEK"], "AGE 25-49", {}, "1997-09-28"),
    ],
    ids=["eyam", "france", "italy", "cdc"],
)
def test_the_files_that_no_case_reads(file, time, column, options, first_date):
    """The best constant is the mean of the series."""
    path = SHARED / "data" / file
    expected = pd.read_csv(path, na_values=["X", "-"], **options)[column]
    data = epijax.run(
        {
            "model": {"flows": ["X ->: 0*X"]},
            "initial": {"X": 1},
            "data": {"file": path, "time": time},
            "observe": {column: "X"},
            "free": {"initial.X": [0, 1e9]},
        }
    )
    assert data[f"{column}_observed"].count() == expected.count()
    assert data.initial_X == pytest.approx(expected.mean())
    if first_date:
        assert data.date[0] == pd.Timestamp(first_date)
        assert data.time.diff("time").std() == 0
