"""Modules and files that are named in text exist. No refactoring tool or type checker sees these.

Kernels are named in strings, tests hand code to subprocesses, and docstrings point to other files.
"""

import re

from tests.project.test_manual import PAGES, ROOT

FOLDERS = ("benchmarks", "epijax", "experiments", "tests")
SOURCES = [file for folder in FOLDERS for file in sorted((ROOT / folder).rglob("*.py"))]


def source_of(module):
    path = ROOT.joinpath(*module.split("."))
    files = [file for file in (path.with_suffix(".py"), path / "__init__.py") if file.exists()]
    return files[0].read_text() if files else None


def test_every_function_named_in_a_string_exists():
    named = {
        pair for file in SOURCES for pair in re.findall(r"(epijax[\w.]+):(\w+)", file.read_text())
    }
    assert named
    missing = [
        f"{module}:{name}"
        for module, name in named
        if not re.search(rf"^(def|class) {name}\b", source_of(module) or "", re.MULTILINE)
    ]
    assert not missing


def test_every_module_that_code_in_a_string_imports_exists():
    imported = {
        module
        for file in SOURCES
        for module in re.findall(r"(?:from|import) ((?:epijax|tests)\.[\w.]+)", file.read_text())
    }
    assert [module for module in imported if source_of(module) is None] == []


def test_every_source_file_that_the_text_points_to_exists():
    paths = [file.as_posix() for file in SOURCES]
    texts = [file for file in SOURCES if file.is_relative_to(ROOT / "epijax")]
    texts += [page for page in PAGES if page.stem in ("architecture", "contributing")]
    missing = [
        f"{file.name}: {name}"
        for file in texts
        for name in re.findall(r"`((?:\w+/)+\w+\.py)`", file.read_text())
        if not any(path.endswith(f"/{name}") for path in paths)
    ]
    assert not missing
