"""Optimal control against independent solutions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import minimize_scalar

import epijax
from epijax import InputError, Model, Parameter, Status
from epijax.compile import compiler
from tests.support import reference

KHAN = {
    "model": "seiqr_convex",
    "time": {"stop": 10, "points": 201},
    "control": {"u1": {"bounds": [0, 1]}, "u2": {"bounds": [0, 1]}},
    "objective": {"running": "S + 10*E + 10*I + 0.5*(z1*u1**2 + z2*u2**2)"},
    "grid": {"z1": [1e-3, 100, 1e4], "z2": [1e-3, 20, 1e3]},
}
pytestmark = pytest.mark.xdist_group("control")
FINE = np.linspace(0, 10, 801)


@pytest.fixture(scope="module")
def khan():
    return epijax.run(KHAN)


def forward(u, times, z):
    """The states and, last, the cost so far."""
    p = reference.values("seiqr_convex")

    def field(y, t):
        p.u1, p.u2 = (np.interp(t, times, control) for control in u)
        cost = y[0] + 10 * y[1] + 10 * y[2] + (z[0] * p.u1**2 + z[1] * p.u2**2) / 2
        return [*reference.seiqr_convex(t, y[:5], p), cost]

    return odeint(field, [10, 5, 3, 2, 1, 0], times, rtol=1e-10, atol=1e-12, tcrit=times).T


def forward_backward(z, *, misprint=False):
    """Khan et al.'s (31) and (32), corrected. Q and R cost nothing, so their costates are 0."""
    p, u = reference.values("seiqr_convex"), np.zeros((2, len(FINE)))
    for _ in range(40):
        y = forward(u, FINE, z)

        def adjoint(costate, t, y=y, u=u):
            S, I, u1, u2 = (np.interp(t, FINE, row) for row in (y[0], y[2], *u))
            a, b, c = costate
            leaving = p.lam + p.mu + (p.d3 if misprint else p.d2) + u1
            removal = p.mu + p.epsilon + p.gamma + p.d1 + u1 + u2
            return [
                -1 + (a - b) * p.beta * I * (1 + p.delta * I) + a * (p.eta + p.mu + p.d3 + u1),
                -10 + b * leaving - c * p.lam,
                -10 + (a - b) * p.beta * S * (1 + 2 * p.delta * I) + c * removal,
            ]

        costates = odeint(adjoint, [0, 0, 0], FINE[::-1])[::-1].T
        best = np.clip([(costates * y[:3]).sum(axis=0) / z[0], costates[2] * y[2] / z[1]], 0, 1)
        if abs(best - u).max() < 1e-4:
            return best, costates, y[5, -1]
        u = 0.4 * u + 0.6 * best
    raise AssertionError("the sweep did not converge")


@pytest.mark.parametrize("z", [(100, 20), (1e4, 1e-3)])
def test_agrees_with_a_forward_backward_sweep(khan, z):
    run, (u, costates, objective) = khan.sel(z1=z[0], z2=z[1]), forward_backward(z)
    assert run.objective == pytest.approx(objective, rel=1e-5)
    np.testing.assert_allclose(run.u1, u[0, ::4], atol=0.02 * u[0].max())
    np.testing.assert_allclose(run.u2[:-2], u[1, :-8:4], atol=0.02)
    found = run[["S_costate", "E_costate", "I_costate"]].to_dataarray()
    np.testing.assert_allclose(found, costates[:, ::4], atol=1e-3 * costates.max())


def test_erratum_the_printed_second_adjoint_misses_the_optimum(khan):
    _, _, objective = forward_backward((100, 20), misprint=True)
    assert objective > khan.objective.sel(z1=100, z2=20) * (1 + 1e-4)


def test_weights_over_seven_decades_need_no_tuning(khan):
    assert (khan.optimality_residual < 1e-3).all()
    assert (khan.objective < khan.objective_uncontrolled).all()
    assert (khan.u1.sel(z1=1e-3, time=slice(0, 4)) == 1).all()


def test_the_stored_objectives_are_those_of_the_stored_controls(khan):
    run, times = khan.sel(z1=100, z2=1e-3), khan.time.values
    for u, suffix in ((np.array([run.u1, run.u2]), ""), (np.zeros((2, 201)), "_uncontrolled")):
        expected = forward(u, times, (100, 1e-3))
        assert run["objective" + suffix] == pytest.approx(expected[5, -1], rel=1e-8)
        np.testing.assert_allclose(run["I" + suffix], expected[2], atol=1e-7)


def test_a_budget_is_spent_on_one_full_lockdown():
    data = epijax.run(
        {
            "model": {"flows": ["S -> I: 0.5*(1 - u)*S*I", "I ->: 0.25*I"]},
            "initial": {"S": 0.99, "I": 0.01},
            "time": {"stop": 100, "points": 201},
            "control": {"u": {"bounds": [0, 0.5], "budget": "b"}},
            "objective": {"terminal": "0.99 - S"},
            "grid": {"b": [0, 4, 10, 1000]},
        }
    )

    def infected(start, length):
        y = [0.99, 0.01, 0]
        for span, beta in ((start, 0.5), (length, 0.25), (100 - start - length, 0.5)):
            y = reference.solve(reference.sir, y, [0, span], beta, 0.25)[:, -1]
        return 0.99 - y[0]

    for budget in (4, 10):
        best, run = (
            minimize_scalar(infected, bounds=(1, 40), args=(2 * budget,)),
            data.sel(b=budget),
        )
        assert run.objective == pytest.approx(best.fun, rel=1e-4)
        assert run.u.integrate("time") <= budget * (1 + 1e-12)
        assert ((run.u > 0) & (run.u < 0.5)).sum() <= 4
        assert run.time[run.u > 0.25][0] == pytest.approx(best.x, abs=0.5)
    assert (data.u[0] == 0).all()
    assert (data.u[-1] == 0.5).all()
    assert (data.optimality_residual < 1e-3).all()


def test_suppression_is_found_where_doing_little_is_a_local_optimum():
    data = epijax.run(
        {
            "model": {"flows": ["S -> I: 0.5*(1 - u)*S*I", "I ->: 0.2*I"]},
            "initial": {"S": 1, "I": 1e-5},
            "time": {"stop": 100, "points": 51},
            "control": {"u": {"bounds": [0, 1]}},
            "objective": {"running": "I + 0.215*u**2"},
        }
    )

    def cost(level, until):
        y = reference.solve(reference.sir, [1, 1e-5, 0], [0, until], 0.5 * (1 - level), 0.2)[:, -1]
        y = reference.solve(reference.sir, y, [until, 100], 0.5, 0.2)[:, -1]
        return y[2] / 0.2 + 0.215 * level**2 * until

    constant = [cost(level, 99.999) for level in np.linspace(0, 1, 17)]
    assert np.argmin(constant) == 1
    assert data.objective < cost(0.43, 95) < min(constant)
    assert data.u[0] > 0.3


def test_other_numbers_compile_nothing_and_change_the_result_rightly(monkeypatch):
    """The cost of each label is the integral of w*u^2 - reward*u, so its u is constant."""

    def solved(high=5, weight=1, budget=100, stop=1):
        return epijax.run(
            {
                "strata": {"age": ["young", "old"]},
                "model": {"flows": ["-> X: reward*u"]},
                "parameters": {"reward": {"by": "age", "values": [2, 4]}},
                "initial": {"X": 0},
                "time": {"stop": stop, "points": 11},
                "control": {"u": {"bounds": [0, high], "by": "age", "budget": budget}},
                "objective": {"running": f"{weight}*sum(u**2)", "terminal": "-sum(X)"},
            }
        )

    np.testing.assert_allclose(solved().u, np.tile([1, 2], (11, 1)), atol=1e-3)
    monkeypatch.setattr(compiler, "_compile", lambda *_: pytest.fail("it compiled again"))
    monkeypatch.setattr(compiler.cache, "load", lambda *_: None)
    for change, u in [
        ({"high": 1.5}, [1, 1.5]),
        ({"weight": 4}, [0.25, 0.5]),
        ({"budget": 2}, [0.5, 1.5]),
        ({"budget": 4, "stop": 2}, [0.5, 1.5]),
    ]:
        data, u = solved(**change), np.array(u)
        np.testing.assert_allclose(data.u, np.tile(u, (11, 1)), atol=1e-3)
        cost = change.get("stop", 1) * (change.get("weight", 1) * u @ u - u @ [2, 4])
        assert data.objective == pytest.approx(cost, rel=1e-6)


def test_a_constant_control_that_only_moves_a_switch_in_a_python_field():
    """X ends at exp(onset), so the cost is least where that is the price of starting early."""
    model = Model(
        name="onset",
        field=lambda t, y, p: {"X": jnp.where(t < p.onset, y.X, 0)},
        initial={"X": 1.0},
        parameters={"onset": Parameter(1.0)},
    )
    data = epijax.run(
        {
            "model": model,
            "time": {"stop": 3, "points": 11},
            "control": {"onset": {"bounds": [0.1, 2.9], "constant": True}},
            "objective": {"terminal": "X - price*onset"},
            "grid": {"price": [2, 7]},
        }
    )
    np.testing.assert_allclose(data.onset, np.log([2, 7]), atol=1e-3)


def test_uneven_times_are_refused():
    with pytest.raises(InputError, match="3 does not divide the stop of 10"):
        epijax.run(KHAN | {"time": {"stop": 10, "step": 3}})


@pytest.mark.slow
def test_a_control_of_the_fractional_model_that_varies_beats_the_best_constant():
    common = {"model": "sihqr_fractional", "time": {"stop": 10, "points": 51}}
    objective = {"running": "Q + 0.05*u**2"}
    data = epijax.run(common | {"control": {"u": {"bounds": [0, 1]}}, "objective": objective})
    grid = {"u": {"start": 0, "stop": 1, "num": 101}}
    constant = epijax.run(common | {"grid": grid, "output": {"summaries": ["Q_integral"]}})
    assert data.objective < 0.5 * (constant.Q_integral + 0.5 * constant.u**2).min()
    assert data.objective_uncontrolled == pytest.approx(
        float(constant.Q_integral[50]) + 0.125, rel=1e-3
    )
    assert data.optimality_residual <= 1e-3
    assert data.u[0] > 0.9 > 0.1 > data.u[-1]


def test_a_constant_control_and_a_run_that_does_not_converge():
    with pytest.warns(RuntimeWarning, match="not_converged"):
        data = epijax.run(
            {
                "model": {"flows": ["X ->: k*X"]},
                "initial": {"X": 1},
                "time": {"stop": 1},
                "control": {"k": {"bounds": [0, 2], "constant": True}},
                "objective": {"terminal": "X + w*k", "iterations": 1, "tolerance": 1e-6},
                "grid": {"w": [2, np.exp(-1), 0.5]},
            }
        )
    assert data.status.values.tolist() == [Status.OK, Status.OK, Status.NOT_CONVERGED]
    np.testing.assert_allclose(data.k, [0, 1, np.nan], atol=1e-6)


@pytest.mark.parametrize(
    ("control", "words"),
    [
        ({"u3": {"bounds": [0, 1]}}, "no parameter or constant 'u3'"),
        ({"u1": {"bounds": [1, 0]}}, "reversed"),
        ({"u1": {"bounds": [0, 2]}}, "u1 = 2 is outside"),
        ({"u1": {"bounds": [0.5, 1], "budget": 4}}, "budget 4 cannot be met.*uses 5"),
        ({"u1": {"bounds": [0.5, 1], "budget": "z2"}}, "budget 0.001 cannot be met"),
        ({"initial.S": {"bounds": [0, 1]}}, "constant = true"),
        ({}, "needs this table"),
    ],
)
def test_refusals(control, words):
    with pytest.raises(InputError, match=words):
        epijax.run(KHAN | {"control": control})


def test_a_guess_with_no_gradient_is_passed_over():
    """The best constant control is 0, where the derivative of sqrt(u) is infinite."""
    spec = {
        "model": {"flows": ["X ->: u*X"]},
        "initial": {"X": 1},
        "time": {"stop": 1, "points": 11},
        "control": {"u": {"bounds": [0, 1], "constant": True}},
        "objective": {"terminal": "u - 0.2*sqrt(u)"},
    }
    assert epijax.run(spec).u == pytest.approx(0.01, rel=1e-2)
