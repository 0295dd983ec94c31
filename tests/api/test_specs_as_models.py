"""`simulate` and `analyse` with a spec as their model, against exact solutions."""

import datetime as dt
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx

import epijax
from epijax import InputError, Spec, Status, analyse, simulate

TIGHT = {"method": "tsit5", "rtol": 1e-9}

# Two groups decay, at half the rate from `onset`. The first is topped up once it falls to `low`.
DECAY = {
    "strata": {"age": ["young", "old"]},
    "model": {"flows": ["X ->: k*pace*X"]},
    "parameters": {"k": "1/stay", "stay": {"by": "age", "values": [2, 5]}},
    "constants": {"pace": 1, "low": 0.2},
    "initial": {"X": "each(1)"},
    "define": {"total": "sum(X)"},
    "schedule": {"pace": {"times": ["onset"], "values": ["pace/2"]}},
    "event": {
        "refill": {"when": "X['young'] < low", "once": True, "move": ["-> X['young']: 1"]},
        "never": {"when": "total > 100"},
    },
    "grid": {"onset": [1.0]},
    "time": {"origin": dt.date(2020, 3, 1), "stop": 8, "points": 5},
    "solver": TIGHT,
    "output": {"trajectories": ["total"], "summaries": ["refill_time", "never_time"]},
}

SIR = {
    "model": {
        "infected": ["I"],
        "infections": ["S -> I: beta*contact*S*I/N"],
        "flows": ["I -> R: gamma*I"],
    },
    "parameters": {"beta": {"r0": "R0", "scenario": "open"}, "gamma": 0.2, "contact": 1},
    "constants": {"R0": 2.5, "N": 1000},
    "initial": {"S": "N - I", "I": 1, "R": 0},
    "scenarios": {"open": {}, "closed": {"contact": "0.6*contact"}},
    "solver": TIGHT,
    "output": {"summaries": ["I_peak", "r0", "beta"]},
}


def decay_simulated(x):
    """Return the final amounts and the refill's time, for x = (two stays, onset, low, start)."""
    parameters = {"stay": x[:2], "onset": x[2], "low": x[3]}
    run = simulate(DECAY, parameters=parameters, initial={"X": [x[4], 1.0]})
    return jnp.array([*run["X"][-1], run["total"][-1], run["refill_time"]])


def decay_exact(x):
    """Return what `decay_simulated` should, from the closed form."""
    stay, onset, low, start = x[:2], x[2], x[3], x[4]
    refill = 2 * stay[0] * jnp.log(start / low) - onset
    young = (1 + low) * jnp.exp(-(8 - refill) / 2 / stay[0])
    old = jnp.exp(-(8 + onset) / 2 / stay[1])
    return jnp.array([young, old, young + old, refill])


@pytest.mark.slow
def test_strata_schedules_and_events_under_jit_vmap_and_grad():
    points = np.array([[2, 5, 1, 0.2, 1], [1.5, 3, 0.5, 0.3, 2], [1, 9, 0.7, 0.1, 0.8]])

    def jacobian_and_value(function):
        both = jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)
        return jax.jit(jax.vmap(both))(points)

    found, expected = jacobian_and_value(decay_simulated), jacobian_and_value(decay_exact)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-6)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_known_values_give_what_a_sweep_does():

    swept = epijax.run(DECAY).sel(onset=1)
    run = simulate(Spec(**DECAY), parameters={"onset": 1})
    assert (run["status"], run["X"].shape) == (Status.OK, (5, 2))
    for name in ("total", "refill_time", "never_time"):
        np.testing.assert_allclose(run[name], swept[name], rtol=1e-7)

    dates = ["2020-03-01", dt.date(2020, 3, 2), np.datetime64("2020-03-02T12"), 2, 3]
    run = simulate(DECAY, dates, parameters={"onset": 1, "k": 0.1})  # One number for both labels.
    exposure = np.array([0, 1, 1.25, 1.5, 2])
    np.testing.assert_allclose(run["total"], 2 * np.exp(-0.1 * exposure), rtol=1e-7)


@pytest.mark.slow
def test_a_schedule_that_is_passed_replaces_the_specs():
    schedules = {"pace": ([dt.date(2020, 3, 5)], [0.0])}
    unswept = DECAY | {"grid": {}, "constants": {"pace": 1, "low": 0.2, "onset": 1}}
    run = simulate(unswept, schedules=schedules)
    assert run["X"][-1, 1] == pytest.approx(np.exp(-4 / 5), rel=1e-7)


def sir_peak(r0):
    """The peak of the closed scenario, from the invariant S + I - log(S) N / R."""
    threshold = 1000 / (0.6 * r0)
    return 1000 - threshold * (1 + jnp.log(999 / threshold))


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_gradients_pass_through_an_r0_that_is_held_from_another_scenario(x64):
    def peak(r0, gamma):
        parameters = {"R0": r0, "gamma": gamma}
        options = {"scenario": "closed", "trajectories": [], "rtol": None if x64 else 1e-6}
        return simulate(SIR, [400.0], parameters=parameters, **options)["I_peak"]

    expected, in_r0 = jax.value_and_grad(sir_peak)(3.0)  # The peak does not depend on gamma.
    with jax.enable_x64(x64):
        value, gradient = jax.jit(jax.value_and_grad(peak, (0, 1)))(3.0, 0.25)
    assert value.dtype == gradient[0].dtype == ("float64" if x64 else "float32")
    np.testing.assert_allclose(value, expected, rtol=1e-7 if x64 else 1e-4)
    np.testing.assert_allclose(
        gradient, [in_r0, 0], rtol=1e-5 if x64 else 1e-3, atol=1e-4 if x64 else 0.1
    )


def test_analyse_takes_its_outputs_from_the_spec():
    def analysed(r0):
        return analyse(SIR, parameters={"R0": r0, "contact": 0.5}, scenario="closed")

    r0 = np.array([2.0, 3.0])
    found, derivatives = jax.jit(jax.vmap(lambda x: jax.jvp(analysed, (x,), (1.0,))[:2]))(r0)
    assert found.keys() == {"r0", "beta", "status"}
    np.testing.assert_allclose([found["r0"], found["beta"]], [0.6 * r0, 0.4 * r0], rtol=1e-9)
    np.testing.assert_allclose([derivatives["r0"], derivatives["beta"]], [[0.6] * 2, [0.4] * 2])


def test_a_file_is_read_and_its_warnings_are_given_while_jax_traces(tmp_path):
    (path := tmp_path / "births.toml").write_text(
        """
        model.infected = ["I"]
        model.infections = ["S -> I: beta*S*I/N"]
        model.flows = ["I ->: gamma*I"]
        parameters = { beta = 0.6, gamma = 0.2, N = "S + I" }
        initial = { S = 99, I = 1 }
        """
    )
    elasticities = jax.jit(lambda g: analyse(str(path), "r0_sensitivity", parameters={"gamma": g}))
    with pytest.warns(UserWarning, match='N = "S \\+ I" is computed once'):
        found = elasticities(0.3)
    assert found["r0_sensitivity.beta"] == pytest.approx(1)
    assert found["r0_sensitivity.gamma"] == pytest.approx(-1)


@pytest.mark.slow
def test_a_traced_schedule_in_forward_mode():
    spec = {"model": {"flows": ["X ->: k*X*X"]}, "parameters": {"k": 1}, "initial": {"X": 2}}

    def final(x):
        schedules = {"k": ([x[0], 2.0], [x[1], 0.0])}
        return simulate(spec, [3.0], schedules=schedules, differentiation="forward", **TIGHT)["X"][
            0
        ]

    def exact(x):
        return 1 / (0.5 + x[0] + x[1] * (2 - x[0]))

    x = np.array([0.7, 0.3])
    np.testing.assert_allclose(jax.jacfwd(final)(x), jax.grad(exact)(x), rtol=1e-6)


@pytest.mark.slow
def test_a_fractional_order_and_an_undefined_trajectory():
    spec = {
        "model": {"flows": ["X ->: X"]},
        "initial": {"X": 1},
        "define": {"root": "sqrt(X - least)"},
        "constants": {"least": 0},
    }
    arguments = {"trajectories": ["X", "root"]}
    run = simulate(spec, [1.0], parameters={"order": 0.5, "least": 0.9}, **arguments)
    assert run["X"][0] == pytest.approx(erfcx(1), rel=1e-3)  # Mittag-Leffler, of order 1/2.
    assert run["status"] == Status.UNDEFINED


ONSET = {"onset": 1}
FROM_ZERO = {"schedule": {"pace": {"times": [0, "onset"], "values": [1, 2]}}}
LISTED = {"sample": {"file": "runs.csv"}}
CONTROLLED = {"control": {"pace": {"bounds": [0, 1]}}, "objective": {"running": "total"}}


@pytest.mark.parametrize(
    ("spec", "arguments", "words"),
    [
        (DECAY, {}, r'\[grid\] gives onset many values.*parameters={"onset"'),
        (DECAY | LISTED, {"parameters": ONSET}, r"\[sample\] lists many runs"),
        (DECAY | CONTROLLED, {"parameters": ONSET}, r"no use for \[control\], \[objective\]"),
        (DECAY, {"parameters": ONSET | {"sty": 1}}, "Did you mean 'stay'"),
        (DECAY, {"parameters": ONSET | {"stay": [1, 2, 3]}}, r"by age.*\(2,\)"),
        (DECAY, {"parameters": ONSET | {"low": "k"}}, "expression belongs in the spec"),
        (DECAY, {"parameters": ONSET | {"total": 1}}, "computed as the model runs"),
        (DECAY, {"parameters": ONSET | {"X": 1}}, "initial="),
        (DECAY, {"parameters": ONSET, "initial": {"X": 5}}, r"shape must be \(2,\)"),
        (DECAY, {"parameters": ONSET, "initial": {"X": [1, -1]}}, "initial.X = -1"),
        (DECAY, {"parameters": ONSET, "schedules": {"pac": ([1], [1])}}, "Did you mean 'pace'"),
        (DECAY, {"parameters": ONSET, "schedules": {"stay": ([1], [1])}}, "computed once"),
        (DECAY, {"parameters": ONSET, "scenario": "x"}, "no scenario 'x'"),
        (DECAY | FROM_ZERO, {"parameters": ONSET | {"pace": 2}}, "would have no effect"),
        (SIR, {}, "scenario='open'"),
        (SIR, {"scenario": "open"}, r"add a \[time\] table"),
        (SIR, {"scenario": "open", "times": ["2020-03-01"]}, "which date t = 0 is"),
        (SIR, {"scenario": "open", "parameters": {"beta": 1}}, "beta is set by r0"),
        (SIR, {"scenario": "open", "summaries": ["r0"]}, "epijax.analyse"),
        ("absent.toml", {}, "cannot read absent.toml"),
        ("seiqr", {"scenario": "open"}, "this is a Model"),
        (3, {}, "expected a spec's path"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_one_run_cannot_use_is_refused_with_the_remedy(spec, arguments, words):
    with pytest.raises(InputError, match=words):
        simulate(spec, **arguments)


def test_a_traced_value_within_the_spec_is_refused_with_the_remedy():
    with pytest.raises(InputError, match="parameters="):
        jax.grad(lambda r0: analyse(SIR | {"constants": {"R0": r0}})["r0"])(2.0)


def test_the_version_is_the_installed_one():
    assert epijax.__version__ == version("epijax")


@pytest.mark.slow
def test_a_parameter_follows_a_traced_schedule_of_r0():
    spec = SIR | {"parameters": {"beta": {"r0": "R0"}, "gamma": 0.2, "contact": 1}}
    spec |= {"scenarios": {}, "output": {"trajectories": ["beta"]}}

    def beta(later):
        return simulate(spec, [1.0, 3.0], schedules={"R0": ([2.0], [later])})["beta"]

    np.testing.assert_allclose(jax.vmap(beta)(np.array([1.0, 4.0])), [[0.5, 0.2], [0.5, 0.8]])
