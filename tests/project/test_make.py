"""The make targets that the manual names are started by CI, and need only what they install."""

import re
import subprocess
import sys

from tests.project.test_manual import PAGES, ROOT


def test_ci_starts_every_target_that_the_manual_names():
    named = {
        target
        for page in PAGES
        for words in re.findall(
            r"(?:^|`)make((?: [a-z-]+)+)(?:`| +#| [A-Z]+=|$)", page.read_text(), re.M
        )
        for target in words.split()
    }
    started = re.findall(r"^make ([a-z-]+)", (ROOT / ".ci" / "run").read_text(), re.M)
    assert {"run", "test", "bench", "papers"} <= named <= set(started)


def test_what_the_benchmarks_take_from_the_tests_needs_no_test_tools():
    sources = "".join(file.read_text() for file in (ROOT / "benchmarks").glob("*.py"))
    imports = set(re.findall(r"^from tests\b.*", sources, re.M))
    assert imports
    code = ["import sys", "sys.modules.update(pytest=None, hypothesis=None)", *imports]
    subprocess.run([sys.executable, "-c", "\n".join(code)], cwd=ROOT, check=True)
