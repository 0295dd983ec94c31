"""The examples in the README and the manual, run page by page in an empty folder.

A block whose first line is a comment with a file's name is saved under that name. Other `python`
blocks, and `bash` blocks, are run. `sh` blocks need something that a test does not have.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(toml|csv|xml|python|bash)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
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
    for language, code in blocks(page):
        if name := re.match(r"(?:#|<!--) (\w+\.\w+)(?: -->)?\n", code):
            (tmp_path / name[1]).write_text(code[name.end() :] if language == "csv" else code)
            continue
        assert language in ("python", "bash"), f"this example has no file name:\n{code}"
        program = ["bash", "-e"] if language == "bash" else [sys.executable]
        done = subprocess.run(
            [*program, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, code + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists()
