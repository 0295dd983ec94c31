"""Rates that jump or bend, and compartments that empty, against exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import InputError, Model, Status
from tests.support.commands import SIR
from tests.support.reference import failing, toml

BUCKET = "initial = { A = 1, B = 0 }\ntime = { stop = 10, points = 41 }"


def flows(*texts):
    return {"model": {"flows": list(texts)}}


def test_no_window_in_time_is_stepped_over():
    spec = """
    grid = { start = [0, 1.234, 9.9], width = [1e-4, 0.05] }
    output.summaries = ["A_final", "B_final"]
    """
    windows = flows("-> A: (t >= start and t < start + width)/width", "-> B: mod(t, 2) < width")
    data = epijax.run(toml(BUCKET, spec, windows))
    np.testing.assert_allclose(data.A_final, 2, rtol=1e-5)
    np.testing.assert_allclose(data.B_final / data.width, 5, rtol=1e-5)


def test_floor_and_a_narrow_window_in_the_state():
    spec = "grid.width = [1e-4, 0.1]\noutput.summaries = ['B_final', 'C_final']\ninitial.C = 0"
    windows = flows("-> A: 1", "-> B: where(A > 3 and A < 3 + width, 1, 0)", "-> C: floor(A)")
    data = epijax.run(toml(BUCKET, spec, windows))
    np.testing.assert_allclose(data.B_final, data.width, rtol=1e-5)
    np.testing.assert_allclose(data.C_final, 55, rtol=1e-6)


def test_a_compartment_that_a_switch_begins_to_fill_is_not_marked_negative():
    """The step over the switch can leave it just below zero, in a few runs of many."""
    spec = """
    grid.level = { start = 100, stop = 200, num = 256 }
    time.stop = 1e4
    output.summaries = ["B_final"]
    """
    data = epijax.run(toml(BUCKET, spec, flows("-> A: A/1000", "-> B: (A - level)**2 < 1e-6")))
    exact = 1e3 * np.log((data.level + 1e-3) / (data.level - 1e-3))
    np.testing.assert_allclose(data.B_final, exact, rtol=1e-3)


@pytest.mark.parametrize("solver", ["", "solver.atol = 1e-12"])
def test_a_power_law_empties_in_finite_time(solver):
    data = epijax.run(toml(BUCKET, flows("A -> B: A**p"), "grid.p = [0.2, 0.5, 0.8]", solver))
    exact = np.maximum(1 - (1 - data.p) * data.time, 0) ** (1 / (1 - data.p))
    np.testing.assert_allclose(data.A, exact, atol=2e-6)
    np.testing.assert_allclose(data.A + data.B, 1, atol=2e-6)
    assert (data.A >= 0).all()


@pytest.mark.parametrize("rate", ["doses*(A > 0)", "where(A > 0, doses, 0)", "min(doses, 1e9*A)"])
def test_doses_run_out(rate):
    data = epijax.run(toml(BUCKET, flows(f"A -> B: {rate}"), "grid.doses = [0.05, 0.3, 7]"))
    np.testing.assert_allclose(data.B, np.minimum(data.doses * data.time, 1), atol=2e-6)


def test_a_flow_that_really_overdraws_is_marked():
    data = failing(toml(BUCKET, flows("A -> B: doses"), "grid.doses = [0.05, 0.1001, 3]"))
    assert data.status.values.tolist() == [Status.OK, Status.NEGATIVE, Status.NEGATIVE]


@pytest.mark.parametrize("mode", ["reverse", "forward"])
@pytest.mark.slow
def test_gradients_pass_through_a_switch_and_through_emptying(mode):
    def field(t, y, p):
        return {"A": -jnp.where(t < p.onset, 0, p.k) * y.A, "B": -p.k * jnp.sqrt(y.B), "C": y.B}

    initial = {"A": 1, "B": 1, "C": 0}
    model = Model(name="m", field=field, initial=initial, parameters={"onset": 1, "k": 1})

    def ends(x):
        given = {"onset": x[0], "k": x[1]}
        run = epijax.simulate(model, [6], parameters=given, differentiation=mode)
        return jnp.concatenate([run["A"], run["C"]])

    jacobian = (jax.jacrev if mode == "reverse" else jax.jacfwd)(ends)(jnp.array([2, 0.5]))
    # A = exp(-k (6 - onset)), and C = 2/(3 k) once B is empty.
    exact = [[0.5 * np.exp(-2), -4 * np.exp(-2)], [0, -2 / (3 * 0.25)]]
    np.testing.assert_allclose(jacobian, exact, rtol=1e-4, atol=1e-7)


def test_a_switch_that_chatters_is_named():
    spec = 'model.infections = ["S -> I: where(I > limit, 0.01, beta)*S*I"]\ngrid.limit = [0.1, 1]'
    data = failing(toml(SIR, spec), "chatters")
    assert data.status.values.tolist() == [Status.CHATTER, Status.OK]


def test_a_delay_is_told_to_become_a_chain_of_stages():
    with pytest.raises(InputError, match="chain of stages"):
        epijax.run(toml(SIR, flows("I -> R: gamma*I(t - 5)")))
