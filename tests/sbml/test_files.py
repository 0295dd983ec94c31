"""The command, and the files that it refuses."""

import subprocess
import sys
import tomllib

import pytest

from epijax.errors import InputError
from tests.support.commands import epijax

pytest.importorskip("libsbml")

from epijax.sbml.translate import translate
from tests.support.sbml_files import document, event, reaction, rule

DECAY = {"species": {"X": 1}, "parameters": {"k": 2}}
GOOD = document(**DECAY, reactions=[reaction("X ->", "k*X")])
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
DOUBLING = {f"f{n + 1}": f"lambda(x, f{n}(x) + f{n}(x))" for n in range(60)}
CHAIN = {f"f{n + 1}": f"lambda(x, f{n}(x))" for n in range(1000)}


def with_rate(rate, **more):
    return document(**DECAY, reactions=[reaction("X ->", rate)], **more)


def with_events(*events):
    return with_rate("k*X", events=events)


REFUSED = {
    "not an SBML file, nor any XML": "S,I,R\n1,2,3\n",
    "starts with <html>": "<html/>",
    "cut short": GOOD[:-40],
    "level '1'": GOOD.replace('level="3"', 'level="1"'),
    "DOCTYPE": f'<!DOCTYPE sbml [<!ENTITY x SYSTEM "secret.txt">]>{GOOD}',
    "limit on depth, 200": GOOD.replace("</model>", "<a>" * 300 + "</a>" * 300 + "</model>"),
    "limit on size, 10,000 elements": GOOD.replace("<times/>", "<times/>" + "<cn>1</cn>" * 10**4),
    "limit of 20 MB": GOOD + " " * 20 * 10**6,
    "listOfSubmodels.*'comp'": GOOD.replace("<sbml ", f"<sbml {COMP} ").replace(
        "</model>", "<comp:listOfSubmodels/></model>"
    ),
    "not valid SBML": GOOD.replace('value="2"', 'value="two"'),
    "given to two things": GOOD.replace('id="k"', 'id="X"'),
    "parameter 'k': it is needed": GOOD.replace('value="2"', ""),
    "species 'X': it starts at -1": document(species={"X": -1}),
    "reaction 'r': a delay": with_rate("delay(X, 1)"),
    "reaction 'r': a fast": GOOD.replace('fast="false"', 'fast="true"'),
    "reaction 'r': the function 'arctan'": with_rate("arctan(X)"),
    "reaction 'r': it reads 'q'": with_rate("q*X"),
    "reaction 'r': the number inf": with_rate("INF*X"),
    "algebraic rule": with_rate("k*X", rules=[rule("algebraic", "", "X - k")]),
    "rate rule 'k': it has no formula": with_rate("k*X", rules=['<rateRule variable="k"/>']),
    "boundary species": with_rate("k*X", rules=[rule("rate", "X", "1")]),
    "defined by each other": with_rate("k*X", rules=[rule("assignment", "k", "2*k")]),
    "calls itself": with_rate("f(X)", functions={"f": "lambda(x, f(x))"}),
    "limit on size": with_rate("f60(X)", functions={"f0": "lambda(x, x)"} | DOUBLING),
    "limit on depth": with_rate("f1000(X)", functions={"f0": "lambda(x, x)"} | CHAIN),
    "event 'e': an event with a delay": with_events(event("e", "time > 1", delay="2", k="1")),
    "event 'e': .* equality": with_events(event("e", "X == 0.5", k="1")),
    "event 'b': it can fire together with event 'a'": with_events(
        event("a", "time > 2", priority="1", k="1"), event("b", "X < 0.5", priority="1", k="2")
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message, tmp_path):
    (path := tmp_path / "m.xml").write_text(REFUSED[message])
    with pytest.raises(InputError, match=message):
        translate(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1"])
def test_text_stays_text(encoding, tmp_path):
    name = "café&#10;[grid]&#13;k = [1]&#127;&#8232;&quot;"
    text = GOOD.replace('id="k"', f'id="k" name="{name}"').replace(
        "<model", f'<model name="{name}"'
    )
    path = tmp_path / "a\n[solver].xml"
    path.write_text(f'<?xml version="1.0" encoding="{encoding}"?>\n{text}', encoding=encoding)
    spec = translate(path)
    assert list(tomllib.loads(spec)) == ["model", "parameters", "initial", "time"]
    assert 'k = 2  # café [grid] k = [1] "\n' in spec


def test_nothing_is_overwritten_unasked_or_by_a_failure(tmp_path):
    (model := tmp_path / "m.xml").write_text(GOOD)
    (bad := tmp_path / "bad.xml").write_text(GOOD[:-40])
    (out := tmp_path / "m.toml").write_text("mine")
    assert "--overwrite" in epijax("import", model, code=2, cwd=tmp_path).stderr
    assert "itself" in epijax("import", model, "--out", model, "--overwrite", code=2).stderr
    epijax("import", bad, "--out", out, "--overwrite", code=2)
    assert out.read_text() == "mine"
    epijax("import", model, "--out", out, "--overwrite")
    assert tomllib.loads(out.read_text())["model"] == {"flows": ["X ->: k*X"]}
    assert set(tmp_path.iterdir()) == {model, bad, out}


def test_without_libsbml_there_is_a_remedy(tmp_path):
    code = "import sys; sys.modules['libsbml'] = None; from epijax.cli.main import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", code, "import", "m.xml"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
    )
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert "pip install 'epijax[sbml]'" in done.stderr
