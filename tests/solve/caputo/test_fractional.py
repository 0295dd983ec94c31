"""Fractional orders through the engine and `simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import Model, Status
from tests.support import reference
from tests.support.fractional_reference import graded, mittag_leffler, trapezoid

pytestmark = pytest.mark.filterwarnings("ignore:.*runs failed")

RELAXATION = {
    "model": {"flows": ["X -> Y: k*X"]},
    "initial": {"X": 1, "Y": 0},
    "time": {"stop": 5, "points": 21},
    "output": {"trajectories": ["X", "Y"], "summaries": ["X_integral"]},
}


def relaxed(data, t, power=0):
    orders, rates = data.order.values, data.k.values
    return np.array([[mittag_leffler(a, t, k, power) for k in rates] for a in orders])


def test_the_default_is_accurate_at_low_orders_and_fast_rates():
    grid = {"order": [0.05, 0.3, 0.6, 0.9, 0.9999, 1], "k": [0.1, 1, 100, 1e5]}
    data = epijax.run(RELAXATION | {"grid": grid})
    assert (data.status == Status.OK).all()
    np.testing.assert_allclose(data.X, relaxed(data, data.time), rtol=1e-3, atol=1e-10)
    np.testing.assert_allclose(data.X_integral, relaxed(data, 5.0, 1), rtol=1e-3)
    np.testing.assert_allclose(data.X + data.Y, 1, atol=1e-9)


@pytest.mark.parametrize("method", ["pece", "fast"])
def test_an_explicit_run_near_or_past_instability_is_right_or_marked(method):
    grid = {"order": [0.2, 0.5, 0.9], "k": {"start": 0.1, "stop": 300, "num": 60, "scale": "log"}}
    data = epijax.run(RELAXATION | {"grid": grid, "solver": {"method": method, "steps": 400}})
    ok = (data.status == Status.OK).values
    assert ok[:, 0].all()
    assert (data.status[:, -1] == Status.INACCURATE).all()
    assert abs(data.X.values - relaxed(data, data.time))[ok].max() < 1e-2


@pytest.mark.parametrize("solver", [{}, {"method": "fast", "steps": 8000}], ids=str)
def test_a_lockdown_on_and_off_the_steps(solver):
    data = epijax.run(
        reference.sir_spec(
            parameters={"gamma": 0.1, "order": 0.8},
            grid={"onset": [10, 11.2345]},
            schedule={"beta": {"times": [0, "onset", 30], "values": [0.9, 0.05, 0.5]}},
            time={"stop": 40, "points": 5},
            solver=solver,
            output={"trajectories": ["I"], "summaries": ["I_peak", "R_final"]},
        )
    )
    for onset in data.onset.values:

        def field(t, y, left, onset=onset):
            return reference.sir(t, y, 0.9 if left < onset else 0.05 if left < 30 else 0.5, 0.1)

        mesh = graded([0, onset, 30, 40], 300)
        expected, run = trapezoid(field, [0.99, 0.01, 0], mesh, 0.8), data.sel(onset=onset)
        np.testing.assert_allclose(run.I, np.interp(data.time, mesh, expected[:, 1]), rtol=1e-3)
        np.testing.assert_allclose(run.I_peak, expected[:, 1].max(), rtol=1e-3)
        np.testing.assert_allclose(run.R_final, expected[-1, 2], rtol=1e-3)


def test_a_pulse_that_fixed_steps_would_smear_is_marked():
    pulse = {"k": {"times": [0, 1, "1 + width"], "values": [0, "1/width", 0]}}
    tables = {"parameters": {"order": 0.7}, "grid": {"width": [1e-4, 1]}, "schedule": pulse}
    data = epijax.run(RELAXATION | tables | {"solver": {"method": "fast", "steps": 500}})
    assert data.status.values.tolist() == [Status.INACCURATE, Status.OK]


def test_failures_are_marked_and_spare_their_block():
    data = epijax.run(
        {
            "model": {"flows": ["-> X: c*X**2", "Y ->: drain"]},
            "parameters": {"order": 0.5},
            "initial": {"X": 1, "Y": 1},
            "grid": {"c": [0, 3], "drain": [0.5, 3]},
            "time": {"stop": 1, "points": 3},
        }
    )
    assert data.status[0].values.tolist() == [Status.OK, Status.NEGATIVE]
    assert (data.status[1] > Status.OK).all()
    assert data.Y[0, 0, -1] == pytest.approx(1 - 1 / np.sqrt(np.pi), rel=1e-4)


def test_order_one_agrees_with_the_ordinary_equations():
    spec = {
        "model": "sihqr_fractional",
        "parameters": {"order": 1, "beta": 9},
        "time": {"stop": 10},
    }
    data = epijax.run(spec | {"solver": {"method": "fast", "rtol": 1e-5}})
    expected = reference.solve_builtin("sihqr_fractional", data.time.values, order=1, beta=9)
    np.testing.assert_allclose(data[list("SIHQR")].to_dataarray(), expected, rtol=1e-5, atol=1e-10)


def test_erratum_grunwald_gains_half_a_percent_in_its_first_step():
    solver = {"method": "grunwald", "steps": 100}
    data = epijax.run({"model": "sihqr_fractional", "time": {"stop": 1}, "solver": solver})
    assert data[list("SIHQR")].to_dataarray().sum("variable")[1] == pytest.approx(1.0051, abs=1e-4)


def test_simulate_differentiates_in_the_order_a_rate_and_a_schedules_time():
    model = Model(
        name="dosed",
        field=lambda t, y, p: {"X": p.dose - p.k * y.X},
        initial={"X": 1},
        parameters={"k": 1, "dose": 0},
    )

    def final(x):
        run = epijax.simulate(
            model,
            [3.0],
            parameters={"order": x[0], "k": x[1]},
            schedules={"dose": ([x[2]], [2.0])},
            rtol=1e-4,
        )
        return run["X"][0]

    def exact(x):
        order, k, start = x
        return mittag_leffler(order, 3, k) + 2 / k * (1 - mittag_leffler(order, 3 - start, k))

    both = jax.jit(jax.value_and_grad(final))
    for x in (np.array([0.7, 0.8, 1.2]), np.array([1, 0.8, 1.2])):
        value, gradient = both(jnp.asarray(x))
        expected = [(exact(x + step) - exact(x - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
        assert value == pytest.approx(exact(x), rel=1e-4)
        np.testing.assert_allclose(gradient, expected, rtol=2e-3)


def test_equal_steps_refuse_a_gradient_through_a_switch_in_a_python_field():
    model = Model(
        name="capped",
        field=lambda t, y, p: {"X": jnp.where(p.limit > y.X, 1.0, 0.5)},
        initial={"X": 0},
        parameters={"limit": 1},
    )

    def final(limit):
        parameters = {"limit": limit, "order": 0.5}
        return epijax.simulate(model, [2.0], parameters=parameters, steps=256)["X"][0]

    with pytest.raises(epijax.InputError, match=r"limit.*equal steps cannot locate"):
        jax.make_jaxpr(jax.grad(jax.jit(final)))(1.0)
    # Without a gradient it runs. Below the limit, X is t^order / Gamma(order + 1).
    assert jax.jit(final)(10.0) == pytest.approx(np.sqrt(2) * 2 / np.sqrt(np.pi), rel=1e-4)
