"""Models with strata, against SciPy, matrix exponentials and their own symmetries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import epijax
from epijax import InputError, Model, Parameter
from tests.support import reference
from tests.support.commands import SIR
from tests.support.fractional_reference import mittag_leffler
from tests.support.reference import toml

AGES = ["0-19", "20-39", "40+"]
CONTACTS = np.array([[3, 1, 0.2], [0.8, 2, 0.5], [0.1, 0.7, 1]])
PEOPLE = np.array([300.0, 500, 200])
MIXING = """
model.infections = ["S -> I: beta*S*(C @ (I/N))"]
initial = { S = "N - I", I = "N/100", R = 0 }
"""
ANALYSED = "output = { trajectories = ['S', 'I', 'rt'], summaries = ['r0', 'I_peak'] }"


def array(by, values):
    """Return the spec's table for an array with these strata."""
    return {"by": by, "values": np.asarray(values).tolist()}


def aged(*more, ages=AGES, contacts=CONTACTS, people=PEOPLE):
    """Return the spec of an SIR model by age, with `more` tables laid over it."""
    values = {"N": array("age", people), "C": array(["age", "age"], contacts)}
    return toml(SIR, MIXING, {"strata": {"age": list(ages)}, "parameters": values}, *more)


def by_scipy(times, beta=0.3, contacts=CONTACTS, people=PEOPLE):
    """Return SciPy's solution of that model: S and I, each by label and time."""

    def field(t, y):
        s, i = y.reshape(2, -1)
        new = beta * s * (contacts @ (i / people))
        return np.concatenate([-new, new - 0.1 * i])

    start = np.concatenate([0.99 * people, 0.01 * people])
    return reference.solve(field, start, times, method="DOP853").reshape(2, len(people), -1)


def radius(matrix):
    """Return the spectral radius."""
    return abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize("size", [3, 12, 40])
def test_contacts_r0_and_rt_at_each_size_of_matrix(size):
    rng = np.random.default_rng(size)
    given = {"contacts": rng.uniform(0, 4 / size, (size, size)), "people": rng.uniform(1, 9, size)}
    data = epijax.run(aged(ANALYSED, "grid.beta = [0.1, 0.3]", ages=map(str, range(size)), **given))
    run = data.sel(beta=0.3).transpose("age", "time")
    s, i = by_scipy(data.time.values, **given)
    np.testing.assert_allclose([run.S, run.I], [s, i], rtol=5e-5)
    np.testing.assert_allclose(data.r0, 10 * data.beta * radius(given["contacts"]), rtol=1e-8)
    shares = (s / given["people"][:, None]).T
    np.testing.assert_allclose(
        run.rt, [3 * radius(share * given["contacts"]) for share in shares], 5e-5
    )


def test_identical_strata_with_uniform_mixing_equal_the_scalar_model():
    data = epijax.run(aged(ANALYSED, contacts=np.full((3, 3), 1 / 3), people=np.ones(3)))
    s, i, _ = reference.solve(reference.sir, [0.99, 0.01, 0], data.time.values, 0.3, 0.1)
    for age in AGES:
        np.testing.assert_allclose([data.S.sel(age=age), data.I.sel(age=age)], [s, i], rtol=2e-5)
    assert data.r0 == pytest.approx(3)


def test_permuting_labels_permutes_the_result():
    order = [2, 0, 1]
    permuted = aged(
        ANALYSED,
        ages=np.array(AGES)[order],
        contacts=CONTACTS[order][:, order],
        people=PEOPLE[order],
    )
    xr.testing.assert_allclose(epijax.run(permuted).sel(age=AGES), epijax.run(aged(ANALYSED)))


@pytest.mark.parametrize("speed", [1, 1e8], ids=["slow", "stiff"])
def test_moves_along_two_strata_conserve_people(speed):
    rng = np.random.default_rng(1)
    ageing, travel = np.array([0.05, 0.1, 0.7]), speed * rng.uniform(0, 0.2, (2, 2))
    start = rng.uniform(1, 9, (3, 2))
    moves = [{"along": "age", "rate": "ageing"}, {"along": "town", "rate": "travel"}]
    data = epijax.run(
        {
            "model": {"flows": ["A -> D: 0.01*A"], "moves": moves, "by": {"D": []}},
            "strata": {"age": AGES, "town": ["x", "y"]},
            "parameters": {"ageing": array("age", ageing), "travel": array(["town"] * 2, travel)},
            "initial": {"A": array(["town", "age"], start.T), "D": 0},
            "time": {"stop": 20, "points": 3},
        }
    )
    older = np.diag(ageing[:2], -1) - np.diag([*ageing[:2], 0])
    away = travel.T - np.diag(travel.sum(axis=1))
    exact = np.exp(-0.2) * expm(20 * older) @ start @ expm(20 * away).T
    np.testing.assert_allclose(data.A.isel(time=-1).transpose("age", "town"), exact, rtol=2e-5)
    np.testing.assert_allclose(data.A.sum(["age", "town"]) + data.D, start.sum(), rtol=1e-7)


def python_model():
    def new(t, y, p):
        return {"I": p.beta * y.S * (p.C @ (y.I / PEOPLE))}

    def field(t, y, p):
        return {"S": -new(t, y, p)["I"], "I": new(t, y, p)["I"] - 0.1 * y.I}

    return Model(
        name="aged",
        field=field,
        strata={"age": AGES},
        by={"C": ["age", "age"]},
        initial={"S": 0.99 * PEOPLE, "I": 0.01 * PEOPLE},
        parameters={"beta": 0.3, "C": Parameter(CONTACTS)},
        infected=["I"],
        new_infections=new,
    )


def test_a_python_model_with_strata_sweeps():
    output = {"trajectories": ["I"], "summaries": ["r0"]}
    spec = {
        "model": python_model(),
        "grid": {"beta": [0.3]},
        "time": {"stop": 50},
        "output": output,
    }
    run = epijax.run(spec).squeeze("beta")
    np.testing.assert_allclose(run.I.transpose("age", "time"), by_scipy(run.time.values)[1], 2e-5)
    assert run.r0 == pytest.approx(0.99 * 3 * radius(CONTACTS), 0.011)


@pytest.mark.slow
def test_the_gradient_with_respect_to_a_matrix():
    def left(contacts):
        return epijax.simulate(python_model(), [10], parameters={"C": contacts})["S"].sum()

    direction = np.random.default_rng(2).normal(size=(3, 3))
    up, down = (
        by_scipy([0, 10], contacts=CONTACTS + h * direction)[0, :, 1].sum() for h in (1e-5, -1e-5)
    )
    derivative = (jax.grad(left)(jnp.asarray(CONTACTS)) * direction).sum()
    assert derivative == pytest.approx((up - down) / 2e-5, 1e-4)


def test_a_built_in_model_is_copied_for_each_label():
    spec = {"model": "seiqr", "strata": {"town": ["x", "y"]}, "time": {"stop": 30, "points": 4}}
    data = epijax.run(spec | {"parameters": {"beta": array("town", [0.1, 0.4])}})
    for town, beta in [("x", 0.1), ("y", 0.4)]:
        exact = reference.solve_builtin("seiqr", data.time.values, beta=beta)
        np.testing.assert_allclose(data.I.sel(town=town), exact[2], rtol=2e-5)


DECAY = """
model.flows = ["A -> : k*A"]
strata.age = ["a", "b"]
parameters.k = { by = "age", values = [0.5, 2] }
initial.A = "each(1)"
time = { stop = 2, points = 5 }
"""


def test_memory_with_strata():
    data = epijax.run(toml(DECAY, "parameters.order = 0.7"))
    for age, k in [("a", 0.5), ("b", 2)]:
        np.testing.assert_allclose(data.A.sel(age=age), mittag_leffler(0.7, data.time, k), 1e-4)


def test_a_schedule_of_arrays():
    spec = "schedule.k = { times = [1], values = [{ by = 'age', values = { b = 3 }, fill = 0 }] }"
    np.testing.assert_allclose(
        epijax.run(toml(DECAY, spec)).A.isel(time=-1), np.exp([-0.5, -5]), 1e-5
    )


def test_an_edited_array_file_does_not_resume_an_old_store(tmp_path):
    spec = toml(DECAY, {"parameters": {"k": {"by": "age", "file": str(tmp_path / "k.csv")}}})
    (tmp_path / "k.csv").write_text("b,2\na,0.5\n")
    data = epijax.run(spec, out=tmp_path / "s.zarr")
    np.testing.assert_allclose(data.A.isel(time=-1), np.exp([-1, -4]), rtol=1e-5)
    (tmp_path / "k.csv").write_text("b,3\na,0.5\n")
    with pytest.raises(InputError, match=r"k\.csv"):
        epijax.run(spec, out=tmp_path / "s.zarr")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("initial.I = 10", r"each\(10\)"),
        ("model.flows = ['I -> R: gamma']", r"each\(gamma\)"),
        ("model.flows = ['I -> R: C*I']", "age"),
        ("model.flows = ['I -> R: N @ I']", "@"),
        ("model.flows = [\"I['50+'] -> R['40+']: gamma\"]", "50"),
        ("parameters.N = { by = 'age', values = [1, 2] }", "3"),
        ("parameters.N = { by = 'ages', values = [1, 2, 3] }", "Did you mean 'age'"),
        ("parameters.N = { by = 'age', values = { '0-19' = 1 } }", "20-39.*fill"),
        ("parameters.N = { by = 'age', values = [1, -2, 3] }", "20-39"),
        ("strata.age = ['a', 'b', 'a']", "'a'"),
        ("grid.N = [1, 2]", "by age"),
    ],
)
def test_bad_strata_are_refused_with_the_remedy(more, message):
    with pytest.raises(InputError, match=message):
        epijax.run(aged(more))


def test_too_large_a_model_is_refused_before_it_is_allocated():
    strata = {name: [*map(str, range(3000))] for name in "abc"}
    with pytest.raises(InputError, match=r"at most|limit"):
        epijax.run(toml(DECAY, {"strata": strata}))
