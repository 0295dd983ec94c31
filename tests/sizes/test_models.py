"""The limits on a model's flows, expressions and strata."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

from tests.sizes.capped import MARKS, results, start

pytestmark = MARKS


def labels(count):
    return [f"n{i}" for i in range(count)]


def test_200_compartments_and_5_000_flows(tmp_path):
    random, matrix, flows = np.random.default_rng(0), np.zeros((200, 200)), []
    for source in range(200):
        for target in (source + 1 + random.permutation(199)[:25]) % 200:
            rate = random.integers(1, 100) / 1000
            flows.append(f"X{source} -> X{target}: {rate}*X{source}")
            matrix[[source, target], source] += [-rate, rate]
    spec = {
        "model": {"flows": flows},
        "initial": {f"X{i}": i + 1 for i in range(200)},
        "time": {"stop": 1, "points": 2},
    }
    data = results(tmp_path, spec).isel(time=-1)
    np.testing.assert_allclose(
        [data[name] for name in spec["initial"]], expm(matrix) @ np.arange(1, 201), 1e-5
    )


def test_5_000_definitions_each_of_which_reads_the_last(tmp_path):
    """The last hundred read the state. If all did, compiling would take minutes."""
    define = {"d0": "k"} | {f"d{i}": f"d{i - 1} + k" for i in range(1, 4900)}
    define |= {"d4900": "(d4899 + k)*X"} | {f"d{i}": f"d{i - 1} + k*X" for i in range(4901, 5000)}
    spec = {
        "model": {"flows": ["X ->: d4999"]},
        "define": define,
        "parameters": {"k": 1 / 5000},
        "initial": {"X": 1},
        "time": {"stop": 1},
    }
    data = results(tmp_path, spec)
    np.testing.assert_allclose(data.X, np.exp(-data.time), 1e-5)


def test_the_longest_and_the_deepest_expressions(tmp_path):
    name = "k" * 1996
    longest = "X*(" + "+".join([name] * 5) + ")/5.00000000"
    longest += "0" * (10_000 - len(longest))
    bracketed = "X*" + "(0.01 + " * 99 + "(0.01" + ")" * 100
    deepest = "X" + " + X" * 999
    spec = {
        "model": {"flows": ["X ->: longest + bracketed + deepest/1000"]},
        "define": {"longest": longest, "bracketed": bracketed, "deepest": deepest},
        "parameters": {name: 1},
        "initial": {"X": 1},
        "time": {"stop": 1},
    }
    data = results(tmp_path, spec)
    np.testing.assert_allclose(data.X, np.exp(-3 * data.time), 1e-5)


def test_8_strata_and_100_000_labels_and_a_state_of_2_000_000_values(tmp_path):
    sizes = [100_000, 5, 2, 1, 1, 1, 1, 1]
    rates = np.linspace(0.1, 1, 100_000).round(6)
    spec = {
        "strata": {f"s{i}": labels(size) for i, size in enumerate(sizes)},
        "model": {"flows": ["X -> Y: k*X"]},
        "parameters": {"k": {"by": "s0", "values": rates.tolist()}},
        "initial": {"X": "each(1)", "Y": "each(1)"},
        "time": {"stop": 1, "points": 2},
    }
    data = results(tmp_path, spec).isel(time=-1)
    assert data.X.size + data.Y.size == 2_000_000
    np.testing.assert_allclose(data.Y.values.reshape(-1, 10).T, [2 - np.exp(-rates)] * 10, 1e-5)


def test_an_array_of_25_000_000_entries(tmp_path):
    """Each row is a constant, so that the force on a region is that constant times the total."""
    weights = 1 + np.arange(5000) % 9
    with (tmp_path / "matrix.csv").open("w") as file:
        file.writelines(",".join(str(weight) * 5000) + "\n" for weight in weights)
    spec = {
        "strata": {"region": labels(5000)},
        "model": {"flows": ["X ->: X*(M @ Y)/50000"]},
        "parameters": {"M": {"by": ["region", "region"], "file": "matrix.csv"}},
        "initial": {"X": "each(1)", "Y": "each(1)"},
        "time": {"stop": 1, "points": 2},
    }
    np.testing.assert_allclose(results(tmp_path, spec).X[-1], np.exp(-weights / 10), 1e-5)


def test_r0_rt_and_the_disease_free_equilibrium_of_2_000_values(tmp_path):
    """With equal groups that mix evenly, this is the plain SIS model with R0 = 2."""
    spec = {
        "strata": {"group": labels(1000)},
        "model": {
            "infected": ["I"],
            "infections": ["S -> I: 2*S*sum(I)/1000"],
            "flows": ["I -> S: 0.9*I", "-> S: each(0.1)", "S ->: 0.1*S", "I ->: 0.1*I"],
        },
        "initial": {"S": "each(0.9)", "I": "each(0.1)"},
        "time": {"stop": 1, "points": 2},
        "output": {"trajectories": ["rt"], "summaries": ["r0", "dfe"]},
    }
    data = results(tmp_path, spec)
    assert data.r0 == pytest.approx(2)
    np.testing.assert_allclose(data.rt, 2 - 1 / (1 + 4 * np.exp(-data.time)), 1e-5)
    np.testing.assert_allclose(data.S_dfe, 1)


def test_the_endemic_equilibrium_of_2_000_values(tmp_path):
    """SIS in groups of size 1 and unequal risk: I = f / (1 + f) under a force f = risk mean(I)."""
    risk = np.linspace(0.5, 5, 1000).round(4)
    spec = {
        "strata": {"group": labels(1000)},
        "model": {
            "infected": ["I"],
            "infections": ["S -> I: risk*S*sum(I)/1000"],
            "flows": ["I -> S: 0.9*I", "-> S: each(0.1)", "S ->: 0.1*S", "I ->: 0.1*I"],
        },
        "parameters": {"risk": {"by": "group", "values": risk.tolist()}},
        "initial": {"S": "each(0.9)", "I": "each(0.1)"},
        "output": {"summaries": ["endemic"]},
    }
    data = results(tmp_path, spec).isel(branch=0)
    force = risk * brentq(lambda x: np.mean(risk / (1 + risk * x)) - 1, 0, 1, xtol=1e-15)
    assert (data.endemic_count, data.endemic_complete, data.endemic_stable) == (1, 1, 1)
    np.testing.assert_allclose(data.I_endemic, force / (1 + force), 1e-9)
    np.testing.assert_allclose(data.S_endemic, 1 / (1 + force), 1e-9)


@pytest.mark.parametrize(
    ("flow", "order", "solver", "exact"),
    [
        ("X ->: 1e9*(X - 0.999)", 1, {"rtol": 1e-3}, 0.999),
        # Its one step solves x - 1/2 - 1/Gamma(1/2) = -x.
        ("X ->: X", 0.5, {"method": "grunwald", "steps": 1}, (0.5 + np.pi**-0.5) / 2),
    ],
    ids=["stiff", "grunwald"],
)
def test_implicit_steps_of_2_000_values(tmp_path, flow, order, solver, exact):
    spec = {
        "strata": {"group": labels(2000)},
        "model": {"flows": [flow]},
        "parameters": {"order": order},
        "initial": {"X": "each(1)"},
        "solver": solver,
        "time": {"stop": 1, "points": 2},
    }
    np.testing.assert_allclose(results(tmp_path, spec).X[-1], exact, 1e-4)


def test_adaptive_caputo_steps_of_2_000_values(tmp_path):
    """Only the first few: each inverts a matrix of that size, and a whole solve takes minutes."""
    spec = {
        "strata": {"group": labels(2000)},
        "model": {"flows": ["X ->: X"]},
        "parameters": {"order": 0.5},
        "initial": {"X": "each(1)"},
        "solver": {"max_steps": 2},
        "time": {"stop": 1, "points": 2},
    }
    assert "1 inaccurate" in start(tmp_path, spec, codes=(3,)).stderr
