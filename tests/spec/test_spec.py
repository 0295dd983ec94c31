"""Reading and validating a spec: bad input is refused with its cause, before any solve."""

import codecs
import json

import jax.numpy as jnp
import pytest

import epijax
from epijax import InputError, Model, Parameter, Spec
from epijax.jobs.planning import plan_for
from epijax.spec.resolve import python_model
from epijax.spec.resolve.setup import set_up
from tests.support.commands import SIR
from tests.support.reference import sir_spec

HOLLING = {"model": "seir_holling", "time": {"stop": 10}}
FUZZY = HOLLING | {"model": "seiqr_fuzzy"}
HUGE = {"start": 0.1, "stop": 1, "num": 10**5}


def flows(*texts):
    return sir_spec(model={"flows": list(texts)})


def schedule(times, values, **tables):
    return sir_spec(schedule={"beta": {"times": times, "values": values}}, **tables)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"time": {"stop": 1}}, "model: this key is required"),
        (HOLLING | {"model": "seir_holing"}, "Did you mean 'seir_holling'"),
        (HOLLING | {"gird": {}}, "Did you mean 'grid'"),
        (HOLLING | {"time": {"stop": 1, "point": 3}}, "time: .*Did you mean 'points'"),
        (HOLLING | {"time": {"stop": -1}}, "time.stop"),
        (HOLLING | {"time": {"stop": 1, "points": 2.5}}, "whole number"),
        ({"model": "seiqr"}, r"\[time\]"),
        (HOLLING | {"parameters": {"gama": 1}}, "Did you mean 'gamma'"),
        (HOLLING | {"parameters": {"beta": True}}, "expected a number"),
        (HOLLING | {"parameters": {"beta": float("nan")}}, "finite"),
        (HOLLING | {"parameters": {"beta": -1}}, r"beta = -1 .*\[0, inf\)"),
        (HOLLING | {"parameters": {"beta": "rho", "rho": "beta"}}, "defined by each other"),
        (HOLLING | {"parameters": {"beta": "0.1*t"}}, "cannot depend on t"),
        (HOLLING | {"parameters": {"order": 0}}, r"order = 0 .*\(0, 1\]"),
        (HOLLING | {"initial": {"S": "1 - I"}}, "initial.S = -1"),
        (HOLLING | {"constants": {"beta": 1}}, "already has this name"),
        (HOLLING | {"constants": {"x": 1}, "grid": {"x": [1, 2]}}, "no effect"),
        (HOLLING | {"grid": {"I": [1]}}, "write initial.I"),
        (HOLLING | {"grid": {"beta": []}}, "empty"),
        (HOLLING | {"grid": {"beta": 0.1}}, "list"),
        (HOLLING | {"grid": {"beta": [1, 2, 1]}}, "1 is listed twice"),
        (HOLLING | {"grid": {"beta": HUGE | {"start": 0, "scale": "log"}}}, "positive"),
        (HOLLING | {"grid": dict.fromkeys(["beta", "rho", "mu"], HUGE)}, "100,000,000,000"),
        (HOLLING | {"grid": dict.fromkeys(["beta", "rho"], HUGE)}, "memory"),
        (HOLLING | {"sample": {"n": 4, "ranges": {"rho": [1, 0]}}}, "reversed"),
        (HOLLING | {"grid": {"rho": [1]}, "sample": {"n": 4, "ranges": {"rho": [0, 1]}}}, "both"),
        (HOLLING | {"solver": {"method": "tsit"}}, "Did you mean 'tsit5'"),
        (HOLLING | {"solver": {"steps": 10}}, "fractional"),
        (HOLLING | {"solver": {"dtype": "float32", "rtol": 1e-9}}, "float32"),
        (HOLLING | {"solver": {"method": "tsit5"}, "grid": {"order": [0.5]}}, "order below 1"),
        (HOLLING | {"output": {}}, "lists nothing"),
        (HOLLING | {"output": {"summaries": ["I_peek"]}}, "Did you mean 'I_peak'"),
        (HOLLING | {"output": {"trajectories": "I"}}, "list"),
        (FUZZY | {"grid": {"psi": [50, 150], "psi_max": [100, 200]}}, "psi_max = 100"),
        (FUZZY | {"parameters": {"psi_0": 10}}, "psi_min = 10"),
        (FUZZY | {"schedule": {"psi_max": {"times": [5], "values": [20]}}}, "psi_max = 20"),
        (FUZZY | {"grid": {"theta": [1]}}, "computes theta"),
        (flows("S => I: 1"), "cannot read the flow"),
        (flows("S -> X: 1"), "'X' is not a compartment"),
        (
            flows("S -> R: beta*S*I", "I -> R: gamma*I") | {"initial": {"S": 1, "R": 0}},
            r"flows\[1\]: 'I' is not a compartment under \[initial\]",
        ),
        (
            sir_spec(
                model={"infections": ["S -> E: beta*S*I"], "flows": ["E -> I: gamma*E"]},
                initial={"S": 1, "E": 0},
            ),
            r"flows\[0\]: 'I' is not a compartment under \[initial\]",
        ),
        (HOLLING | {"sample": {"file": "~$runs.xlsx"}}, "cannot read .*runs.xlsx"),
        (HOLLING | {"sample": {"file": "x" * 300}}, "cannot read .*xxx"),
        (HOLLING | {"sample": {"file": "a\0.csv"}}, "no file can have such a name"),
        (flows("S -> I: bta*S"), "Did you mean 'beta'"),
        (flows("S -> I: pi*S"), "pi = 3.14"),
        (flows("S ->: S") | {"initial": {"S": 1, "time": 0}}, "two things called 'time'"),
        (schedule([0, 1], [1]), "2 times but 1 values"),
        (schedule([0, "on", 5], [1, 2, 3], grid={"on": [1, 9]}), r"5 follows 9"),
        (schedule([0], [1], grid={"beta": [1]}), "both"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_specs_are_refused_by_cause(spec, words):
    with pytest.raises(InputError, match=words):
        epijax.run(spec)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + SIR.encode(),
        SIR.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + SIR.encode("utf-16-be"),
        SIR.encode("utf-16-le"),
        SIR.replace("\n", "\r").encode("cp1252"),
    ],
    ids=["bom", "utf-16 crlf", "utf-16-be", "unmarked utf-16", "cp1252 cr"],
)
def test_a_spec_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "spec.toml").write_bytes(content)
    assert Spec.load(tmp_path / "spec.toml").model_dump() == Spec(**sir_spec()).model_dump()


def test_overrides(tmp_path):
    (tmp_path / "spec.toml").write_text(SIR)
    changes = ["parameters.beta=.5", "grid.initial.I=[1, 2]", "solver.method=dopri5"]
    spec = Spec.load(tmp_path / "spec.toml", changes)
    assert (spec.parameters["beta"], spec.solver.method) == (0.5, "dopri5")
    assert spec.grid == {"initial.I": (1, 2)}
    with pytest.raises(InputError, match="write it like"):
        Spec.load(tmp_path / "spec.toml", ["parameters.beta"])


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("return {'I': -p.rat * y.I}", r"m.py, line 3: .*Did you mean 'rate'"),
        ("return {'I': 1.0 if y.I > 0 else 0.0}", "line 3: .*jnp.where"),
        ("return {}", "no derivative for I"),
        ("return [1.0]", "must return a dict"),
        ("return {'I': 1 / 0}", "line 3: ZeroDivisionError"),
        ("return {", "SyntaxError"),
    ],
)
def test_faults_in_a_model_file_name_the_line(tmp_path, body, words):
    (tmp_path / "m.py").write_text(
        f"from epijax import Model\ndef field(t, y, p):\n    {body}\n"
        "model = Model(name='m', field=field, initial={'I': 1}, parameters={'rate': 1})"
    )
    with pytest.raises(InputError, match=words):
        epijax.run(HOLLING | {"model": f"{tmp_path / 'm.py'}:model"})


def test_a_users_ranges_are_enforced():
    model = Model(
        name="decay",
        field=lambda t, y, p: {"X": -jnp.sqrt(p.k) * y.X},
        initial={"X": 1},
        parameters={"k": Parameter(1, "rate", "(0, cap]"), "cap": 5},
    )
    with pytest.raises(InputError, match=r"k = 6 .*cap = 5"):
        epijax.run(HOLLING | {"model": model, "grid": {"k": [1, 6]}})


def test_what_a_scenario_reads_is_computed_in_the_same_order_in_every_process():
    names = list("ghjklnpq")
    spec = Spec(
        **HOLLING,
        constants=dict.fromkeys(names, "x"),
        grid={"x": [1, 2]},
        scenarios={"high": {"beta": " + ".join(names)}},
    )
    assert list(set_up(spec, python_model.load_model_file).instance.formulas) == [*names, "beta"]


def test_the_recorded_spec_has_the_defaults_filled_in():
    plan, _ = plan_for(Spec(**HOLLING, grid={"rho": [0, 1]}, parameters={"beta": 0.5}))
    recorded = json.loads(plan.attrs["spec"])
    assert (recorded["parameters"]["beta"], recorded["parameters"]["sigma"]) == (0.5, 1.2)
    assert "rho" not in recorded["parameters"]
    assert recorded["initial"] == {"S": 100, "E": 8, "I": 2, "R": 0}
