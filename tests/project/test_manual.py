"""The examples in the README and the manual, run page by page in an empty folder.

A block whose first line is a comment with a file's name is saved under that name. Other `python`
blocks, and `bash` blocks, are run. `sh` blocks need something that a test does not have.

A `text` block directly after one that is run shows what it prints. Its lines must be among those
that are really printed, in order: first those of stdout, then those of stderr. `...` stands for
any text, such as a duration, and decimals are compared to the digits shown.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.manual import examples_on, first_missing_line

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples_on(page)], ids=lambda page: page.name
)
def test_examples(page, tmp_path):
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    env = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "MPLBACKEND": "agg",
    }
    if page.name == "README.md":  # Its `make run`, with this environment taken as installed.
        venv = Path(sys.prefix)
        make = ["make", "-f", ROOT / "Makefile", "-o", venv / ".epijax", f"VENV={venv}", "run"]
        subprocess.run(make, cwd=tmp_path, check=True)
    for language, code, file_name, shown in examples_on(page):
        if file_name:
            (tmp_path / file_name).write_text(code)
            continue
        assert language in ("python", "bash"), f"this example has no file name:\n{code}"
        program = ["bash", "-e"] if language == "bash" else [sys.executable]
        done = subprocess.run(
            [*program, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        printed = done.stdout + done.stderr
        assert done.returncode == 0, code + printed
        missing = first_missing_line(shown or "", printed)
        assert missing is None, f"{code}\ndid not print\n{missing}\nbut\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_examples_print(page):
    run = [example for example in examples_on(page) if not example.file_name]
    assert not run or any(example.shown for example in run)
    assert [example.code for example in run if "print(" in example.code and not example.shown] == []


@pytest.mark.parametrize(
    ("shown", "printed", "agrees"),
    [
        ("beta  0.400", "Fitting\nbeta 0.40004\n", True),
        ("beta 0.400", "beta 0.41", False),
        ("beta 0.400", "gamma 0.400", False),
        ("beta 0.400", "beta -0.400", False),
        ("[1.5 2. ]", "[1.50001 2.     ]", True),
        ("4,416 runs in ... s", "4,416 runs in 3.2 s", True),
        ("4,416 runs ...", "4,417 runs in 3.2 s", False),
        ("... 16 runs", "did 416 runs", False),
        ("0-7 from 2020-03-01", "0-7 from 2020-03-01", True),
        ("from 2020-03-01", "from 2020-03-02", False),
        ("a\nb", "b\na", False),
    ],
)
def test_what_counts_as_the_output_shown(shown, printed, agrees):
    assert (first_missing_line(shown, printed) is None) == agrees


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists()
