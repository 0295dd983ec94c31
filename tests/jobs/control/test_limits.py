"""Control under limits, against exact solutions."""

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import brentq

import epijax
from epijax import InputError, Status

pytestmark = pytest.mark.xdist_group("limits")

SIR = {
    "model": {"flows": ["S -> I: 0.5*(1 - u)*S*I", "I ->: 0.25*I"]},
    "initial": {"S": 0.99, "I": 0.01},
    "time": {"stop": 60, "points": 121},
    "control": {"u": {"bounds": [0, 0.8]}},
}
DECAY = {
    "strata": {"age": ["young", "old"]},
    "model": {"flows": ["X ->: u*X"]},
    "parameters": {"price": {"by": "age", "values": [1, 3]}},
    "initial": {"X": {"by": "age", "values": [1, 2]}},
    "time": {"stop": 2, "points": 11},
    "control": {"u": {"bounds": [0, 2], "by": "age", "budget": "allowed"}},
    "objective": {"running": "sum(price*u**2)", "finally": ["0.1 <= X <= target"]},
}


def filling_the_box(capacity):
    """The integral of u if nothing is done until I is at capacity, where it is then held."""
    S = brentq(lambda S: 1 - S + 0.5 * np.log(S / 0.99) - capacity, 0.5, 0.99)
    return (S - 0.5 - 0.5 * np.log(2 * S)) / (0.25 * capacity)


def solved_finely(run):
    knots, u = run.time.values, run.u.values

    def field(y, t):
        new = 0.5 * (1 - np.interp(t, knots, u)) * y[0] * y[1]
        return [-new, new - 0.25 * y[1]]

    times = np.linspace(0, knots[-1], 50 * (len(knots) - 1) + 1)
    return odeint(field, [0.99, 0.01], times, rtol=1e-11, atol=1e-13, tcrit=times).T


@pytest.fixture(scope="module")
def hospital():
    objective = {"running": "u", "subject_to": ["capacity >= I"]}
    with pytest.warns(RuntimeWarning, match="1 infeasible.*capacity >= I is missed by up to 25%"):
        return epijax.run(
            SIR | {"objective": objective, "grid": {"capacity": [0.008, 0.06, 0.1, 0.5]}}
        )


@pytest.mark.parametrize("capacity", [0.06, 0.1])
def test_the_least_lockdown_fills_the_box_and_holds_between_the_times(hospital, capacity):
    run = hospital.sel(capacity=capacity)
    assert run.objective == pytest.approx(filling_the_box(capacity), rel=5e-3)
    assert run.objective == pytest.approx(float(run.u.integrate("time")), rel=1e-8)
    excess = solved_finely(run)[1].max() / capacity - 1
    assert run.violation == pytest.approx(max(excess, 0), abs=2e-6)
    assert run.violation <= 1e-3
    np.testing.assert_allclose(run.limit_0_value, run.I)
    np.testing.assert_allclose(run.limit_0_bound, capacity)
    assert (run.limit_0_value.long_name, run.limit_0_bound.long_name) == ("I", "capacity")


def test_the_costates_account_for_the_limit(hospital):
    """Where the control is off its bounds, dH/du = 1 - (I_costate - S_costate)*0.5*S*I is 0."""
    run = hospital.sel(capacity=0.06)
    saving = (run.I_costate - run.S_costate) * 0.5 * run.S * run.I
    np.testing.assert_allclose(saving[(run.u > 0.05) & (run.u < 0.75)], 1, atol=0.03)
    assert run.optimality_residual < 1e-2


def test_a_limit_that_is_never_reached_changes_nothing(hospital):
    run = hospital.sel(capacity=0.5)
    assert run.objective == run.violation == abs(run.I_costate).max() == 0


def test_a_limit_that_cannot_be_met_keeps_only_its_violation(hospital):
    assert hospital.status.values.tolist() == [Status.INFEASIBLE, *[Status.OK] * 3]
    run = hospital.sel(capacity=0.008)
    assert run.violation == run.limit_0_violation == pytest.approx(0.25, rel=1e-3)
    assert run.objective.isnull() & run.u.isnull().all()


def test_an_end_state_by_stratum_under_one_budget():
    """X ends at X(0)*exp(-integral of u), which a constant u reaches at the least cost."""
    with pytest.warns(RuntimeWarning, match="finally 0.1 <= X <= target is missed"):
        data = epijax.run(DECAY | {"grid": {"target": [0.5, 1.5], "allowed": [1, 10]}})
    assert data.status.values.tolist() == [[Status.INFEASIBLE, Status.OK], [Status.OK] * 2]
    for target in (0.5, 1.5):
        run = data.sel(target=target, allowed=10)
        u = np.maximum(np.log(np.array([1, 2]) / target), 0) / 2
        np.testing.assert_allclose(run.u, np.tile(u, (11, 1)), atol=5e-3)
        assert run.objective == pytest.approx(2 * (u**2 @ [1, 3]), rel=2e-3)
        np.testing.assert_allclose(
            run.X_costate * run.X, np.tile(2 * u * [1, 3], (11, 1)), atol=0.02
        )
    # The two ends multiply to 2/e, so the larger is at least its root.
    assert data.violation[0, 0] == pytest.approx(np.sqrt(2 / np.e) / 0.5 - 1, rel=1e-2)


@pytest.mark.slow
def test_the_least_peak_is_the_capacity_that_the_budget_can_hold():
    control = {
        "u": {"bounds": [0, 0.8], "budget": filling_the_box(0.08)},
        "cap": {"bounds": [0, 1], "constant": True},
    }
    data = epijax.run(
        SIR | {"control": control, "objective": {"terminal": "cap", "subject_to": "I < cap"}}
    )
    assert data.cap == pytest.approx(0.08, rel=3e-3)
    assert solved_finely(data)[1].max() <= data.cap * (1 + 1e-3)


@pytest.mark.slow
def test_a_limit_on_rt_gives_the_control_that_holds_it():
    model = {"infected": ["I"], "infections": SIR["model"]["flows"][:1], "flows": ["I ->: 0.25*I"]}
    objective = {"running": "u", "subject_to": ["rt <= 1"]}
    time = {"stop": 20, "points": 21}
    data = epijax.run(SIR | {"model": model, "time": time, "objective": objective})
    np.testing.assert_allclose(data.u, 1 - 0.5 / (0.99 - 0.0025 * data.time), atol=3e-3)


@pytest.mark.slow
def test_limits_on_a_caputo_model():
    """With D^a X = 1 - u and a constant u, X is (1 - u)*t^a/gamma(1 + a)."""
    data = epijax.run(
        {
            "model": {"flows": ["-> X: 1 - u"]},
            "parameters": {"order": 0.5},
            "initial": {"X": 1},
            "define": {"gain": "X - 1"},
            "time": {"stop": 4, "points": 11},
            "control": {"u": {"bounds": [0, 1], "constant": True}},
            "objective": {"terminal": "u", "subject_to": ["gain <= 1"]},
        }
    )
    assert data.u == pytest.approx(1 - np.sqrt(np.pi) / 4, abs=1e-3)
    assert data.violation <= 1e-3


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"subject_to": ["I"]}, "subject_to: 'I' is no limit"),
        ({"subject_to": ["I <="]}, "is no limit"),
        ({"subject_to": [3]}, r"subject_to\[0\]"),
        ({"finally": ["S == 0.4"]}, "finally: == is not allowed"),
        ({"subject_to": ["I <= 0.1 and S >= 0.3"]}, "an entry of its own"),
        ({"subject_to": ["S >= 0", "I <= beds"]}, r"subject_to\[1\], side 2: unknown name 'beds'"),
        ({"subject_to": ["t <= 2"]}, r"subject_to\[0\]: neither 't' nor '2'"),
        ({"finally": ["u <= 0.1"]}, r"finally\[0\]: u is a function of time"),
        ({"subject_to": ["I <= 1"] * 51}, "the most is 50"),
    ],
)
def test_refusals(limits, words):
    with pytest.raises(InputError, match=words):
        epijax.run(SIR | {"objective": {"running": "u", **limits}})
