"""What an imported model means, and how its spec reads."""

import math
import random
import tomllib

import numpy as np
import pytest

import epijax

libsbml = pytest.importorskip("libsbml")

from epijax.sbml.translate import translate  # noqa: E402
from tests.support.sbml_files import document, event, reaction, rule  # noqa: E402

AMOUNT = {"hasOnlySubstanceUnits": "true"}


@pytest.fixture
def imported(tmp_path):
    def tables(text):
        (path := tmp_path / "m.xml").write_text(text)
        return tomllib.loads(translate(path))

    return tables


def solved(tables, names, stop):
    output = {"trajectories": names}
    return epijax.run(tables | {"time": {"stop": stop, "step": 1}, "output": output})


def test_reactions_are_arrows(imported):
    spec = imported(
        document(
            species={
                "S": 9,
                "I": 1,
                "R": 0,
                "B": {"initialAmount": 3, "boundaryCondition": "true"},
            },
            parameters={"beta": 1, "ModelValue_0": 1},
            starts={"ModelValue_0": "beta"},
            functions={"law": "lambda(a, b, t, a*b*t)"},
            reactions=[
                reaction("S + I -> 2 I", "c*law(ModelValue_0, S, I)/(1*(S + I))", "infection"),
                reaction("I -> 0.3 R + 0.7 S", "k*I", "recovery", k=0.1),
                reaction("B -> 2 S", "k*B*beta", "birth", k=0.2, beta=5),
            ],
        )
    )
    assert spec["model"]["flows"] == [
        "S -> I: beta*S*I/(S + I)",
        "I -> R: 0.3*k_recovery*I",
        "I -> S: 0.7*k_recovery*I",
        "-> S: 2*k_birth*B*beta_birth",
    ]
    assert spec["parameters"] == {"beta": 1, "k_recovery": 0.1, "k_birth": 0.2, "beta_birth": 5}
    assert spec["initial"] == {"S": 9, "I": 1, "R": 0, "B": 3}


def test_rate_rules_are_arrows(imported):
    rates = {"S": "-b*S*I", "I": "I*S*b - (g*I + m*I)", "R": "g*I"}
    spec = imported(
        document(
            species=dict.fromkeys(rates, 1),
            parameters=dict.fromkeys("bgm", 1),
            rules=[rule("rate", *item) for item in rates.items()],
        )
    )
    assert spec["model"]["flows"] == ["S -> I: b*S*I", "I -> R: g*I", "I ->: m*I"]


def test_ids_that_clash(imported):
    spec = imported(
        document(
            species={"t": 1, "status": 1, "lambda": 1},
            parameters={"order": 2, "t_": 3, "__x": 4, "in": 5, "not": 1},
            reactions=[reaction("t -> lambda", "order*t*t_*__x*in*time")],
        )
    )
    assert spec["model"]["flows"] == ["t_2 -> lambda: order_*t_2*t_*x*in*t"]
    assert list(spec["initial"]) == ["t_2", "status_", "lambda"]


def test_level_2_stoichiometry(imported):
    count = '<stoichiometryMath><math xmlns="{0}"><ci>n</ci></math></stoichiometryMath>'
    text = f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
      <listOfCompartments><compartment id="c" size="2"/></listOfCompartments>
      <listOfSpecies><species id="X" compartment="c" initialAmount="6"/></listOfSpecies>
      <listOfParameters><parameter id="n" value="3"/></listOfParameters>
      <listOfReactions><reaction id="r">
        <listOfProducts><speciesReference species="X">{count}</speciesReference></listOfProducts>
        <kineticLaw><math xmlns="{{0}}"><ci>v</ci></math>
          <listOfParameters><parameter id="v" value="5"/></listOfParameters></kineticLaw>
      </reaction></listOfReactions></model></sbml>"""
    spec = imported(text.format("http://www.w3.org/1998/Math/MathML"))
    assert spec["model"]["flows"] == ["-> X: n*v/c"]
    assert spec["initial"] == {"X": "6/c"}


def random_formula(chance, depth):
    if not depth:
        return chance.choice(["a", "b", "d", "1", "0.5", "2", "-3", "1.5e-1"])
    form = chance.choice(
        [
            *("{} + {}", "{} - {}", "{} * {}", "{} / (1 + abs({}))", "-{}", "abs({})^tanh({})"),
            *("{}^2", "1/(1/(4 + sin({})))", "piecewise({}, {} > 0.123 || !({} < 0.77), 1)"),
        ]
    )
    return f"({form.format(*(random_formula(chance, depth - 1) for _ in range(3)))})"


def test_formulas_keep_their_values(imported):
    """Python evaluates what was written, and libsbml what was read."""
    chance = random.Random(0)
    formulas = [random_formula(chance, 3) for _ in range(150)]
    formulas += [
        f"{name}(a)"
        for name in "tan cot sec csc sinh cosh coth sech csch ceil floor ln log10 sqrt".split()  # noqa: SIM905
    ]
    formulas += ["log(3, a)", "root(3, a)", "ceil(b)", "exponentiale^a", "pi", "a - (b - d)"]
    formulas += ["(a^d)^b", "a^(d^b)", "(-a)^2", "a/(b*d)", "a/(b/d)", "sinh(1e-9)", "a^-b"]
    formulas += [
        f"piecewise(1, {test}, 2)"
        for test in ("a == 0.7", "a != 0.7", "a == 0", "a != 0", "xor(a > 0, d > 0)")
    ]
    formulas += ["piecewise(1, b < a < d, 2)", "piecewise(1, a < 0, 2, a >= 0)"]
    values = {"a": 0.7, "b": -1.3, "d": 2.9}
    text = document(
        species={"X": 1},
        parameters=values | {f"y{i}": 0 for i in range(len(formulas))},
        rules=[rule("assignment", f"y{i}", formula) for i, formula in enumerate(formulas)],
    )
    spec, parsed = imported(text), libsbml.readSBMLFromString(text)
    scope = vars(math) | spec["parameters"] | {"where": lambda test, a, b: a if test else b}
    for i, formula in enumerate(formulas):
        node = libsbml.parseL3Formula(formula)
        expected = libsbml.SBMLTransforms.evaluateASTNode(node, parsed.getModel())
        written = " ".join(str(spec["define"][f"y{i}"]).split())
        assert eval(written, scope) == pytest.approx(expected, rel=1e-11, abs=1e-25), formula


def test_level_3_version_2(imported):
    expected = {
        "rem(-7, 2)": -1,
        "rem(7, -2)": 1,
        "quotient(-7, 2)": -3,
        "max(1, X, 2)": 4,
        "piecewise(1, implies(X > 1, X > 5), 2)": 2,
        "piecewise(1, xor(X > 1, X > 2, X > 3), 2)": 1,
        "rateOf(X)": -12,
    }
    text = document(
        species={"X": 4},
        parameters={f"y{i}": 0 for i in range(len(expected))},
        reactions=[reaction("X ->", "3*X")],
        rules=[rule("assignment", f"y{i}", formula) for i, formula in enumerate(expected)],
    )
    text = text.replace("version1", "version2").replace('version="1"', 'version="2"')
    defined = imported(text.replace(' fast="false"', ""))["define"]
    scope = {"X": 4, "floor": math.floor, "where": lambda test, a, b: a if test else b}
    scope["X_rate"] = eval(defined["X_rate"], scope)
    for i, (formula, value) in enumerate(expected.items()):
        assert eval(" ".join(defined[f"y{i}"].split()), scope) == value, formula


def test_sizes_amounts_and_initial_values(imported):
    spec = imported(
        document(
            sizes={"c": 2, "big": 8, "grows": 3},
            species={
                "A": {"initialAmount": 10},
                "B": {"initialConcentration": 0, "compartment": "big"},
                "C": {"initialConcentration": 3, **AMOUNT},
                "D": {"initialConcentration": 4, "compartment": "grows"},
                "E": 0,
            },
            parameters={"k": 0.5, "total": 0, "first": 0, "speed": 0},
            starts={"first": "total + time", "n": "4*k", "E": "first"},
            reactions=[reaction("A -> B + n C", "c*k*A"), reaction("-> D", "1", "supply")],
            rules=[
                rule("rate", "grows", "1"),
                rule("assignment", "total", "A + D"),
                rule("assignment", "speed", "r"),
            ],
        )
    )
    data = solved(spec, ["A", "B", "C", "D", "E", "speed"], 4)
    t = data.time.values
    moved = 10 * (1 - np.exp(-t / 2))
    expected = {"A": (10 - moved) / 2, "B": moved / 8, "C": 6 + 2 * moved, "D": (12 + t) / (3 + t)}
    for name, values in (expected | {"E": 9, "speed": (10 - moved) / 2}).items():
        np.testing.assert_allclose(data[name], values, rtol=1e-5, err_msg=name)


def test_events(imported):
    spec = imported(
        document(
            species={"X": 0, "late": 0, "prompt": 0, "waits": 0, "starts": 0, "ranked": 1},
            parameters={"k": 1, "k0": 0},
            starts={"k0": "k"},
            reactions=[reaction("-> X", "k")],
            events=[
                event("faster", "time >= 4", k="3*k0"),
                event("strict", "time > 1", late="1"),
                event("weak", "2 <= time", prompt="1"),
                event("not_at_0", "X < 0.5 || X > 2.5", waits="waits + 1"),
                event("at_0", "X < 0.5", at_start=True, starts="starts + 1"),
                event("second", "time >= 3", priority="1", early=False, ranked="ranked + 1"),
                event("first", "time >= 3", priority="2", early=False, ranked="ranked*5"),
            ],
        )
    )
    assert spec["event"]["faster"] == {"at": 4, "set": {"k": "3*k0"}}
    expected = {
        "X": [0, 1, 2, 3, 4, 7],
        "late": [0, 0, 1, 1, 1, 1],
        "prompt": [0, 0, 1, 1, 1, 1],
        "waits": [0, 0, 0, 1, 1, 1],
        "starts": [1, 1, 1, 1, 1, 1],
        "ranked": [1, 1, 1, 6, 6, 6],
    }
    data = solved(spec, list(expected), 5)
    for name, values in expected.items():
        np.testing.assert_allclose(data[name], values, rtol=1e-6, err_msg=name)
