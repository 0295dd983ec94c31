"""Short windows, however they are written, against their exact lengths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import epijax
from epijax import InputError, Model
from tests.support.reference import toml

DAYS = np.array([30.0, 170.0])


def pulse(t, day):
    """Its integral over time is 1."""
    return jnp.where((t > day) & (t < day + 0.01), 100.0, 0.0)


@jax.custom_jvp
def with_rule(t):
    return pulse(t, 30) + pulse(t, 170)


with_rule.defjvp(lambda primals, tangents: (with_rule(*primals), 0 * tangents[0]))


@jax.custom_vjp
def with_reverse_rule(t):
    return pulse(t, 30) + pulse(t, 170)


with_reverse_rule.defvjp(lambda t: (with_reverse_rule(t), None), lambda _, g: (0 * g,))

TWO_PULSES = {
    "mapped": lambda t: lax.map(lambda day: pulse(t, day), DAYS).sum(),
    "carried": lambda t: lax.scan(lambda s, _: (s - 140, pulse(s, 30)), t, length=2)[1].sum(),
    "counted": lambda t: lax.fori_loop(0, 2, lambda i, total: total + pulse(t, 30 + 140 * i), 0.0),
    "branched": lambda t: lax.cond(t < 100, lambda: pulse(t, 30), lambda: pulse(t, 170)),
    "chosen": lambda t: lax.switch(
        (t / 100).astype(int), [lambda: pulse(t, 30), lambda: pulse(t, 170), lambda: 0.0]
    ),
    "ruled": with_rule,
    "reversed": with_reverse_rule,
    "recomputed": jax.checkpoint(lambda t: pulse(t, DAYS).sum()),
    "searched": lambda t: 100.0 * (jnp.searchsorted(np.array([30, 30.01, 170, 170.01]), t) % 2),
    "cornered": lambda t: 100.0 * (lax.map(lambda day: abs(t - day), DAYS) < 0.005).sum(),
}


def finals(rates):
    def field(t, y, p):
        return {name: rate(t) for name, rate in rates.items()}

    model = Model(name="pulses", field=field, initial=dict.fromkeys(rates, 1), parameters={})
    summaries = [f"{name}_final" for name in rates]
    data = epijax.run({"model": model, "time": {"stop": 300}, "output": {"summaries": summaries}})
    return [float(data[name]) for name in summaries]


@pytest.mark.slow
@pytest.mark.versions
def test_pulses_within_loops_branches_and_calls_are_found():
    """Each has its pulses on other days, so that it is not found for another's sake."""
    rates = {
        name: lambda t, rate=rate, lag=index: rate(t - lag)
        for index, (name, rate) in enumerate(TWO_PULSES.items())
    }
    np.testing.assert_allclose(finals(rates), 3, rtol=1e-4)


def test_a_switch_in_a_loop_of_unknown_length_is_refused():
    def rate(t):
        return lax.while_loop(
            lambda s: s[0] < 200, lambda s: (s[0] + 140, s[1] + pulse(t, s[0])), (30.0, 0.0)
        )[1]

    with pytest.raises(InputError, match=r"while_loop.*lax\.scan"):
        finals({"X": rate})


@pytest.mark.slow
def test_an_iteration_that_converges_is_no_switch():
    def newton(f, x):
        return lax.while_loop(lambda x: abs(f(x)) > 1e-12, lambda x: x - f(x) / (2 * x), x)

    def root(t):
        return lax.custom_root(lambda x: x * x - 1 - t, 1.0, newton, lambda g, y: y / g(1.0))

    def bare(t):
        return newton(lambda x: x * x - 1 - t, 1.0)

    np.testing.assert_allclose(finals({"X": root, "Y": bare}), 1 + (301**1.5 - 1) / 1.5, rtol=1e-6)


WINDOWS = {
    "abs(t - 50.3) < 0.01": (1, 0.02),
    "sin(t) > 0.9999": (1592, 2 * np.arccos(0.9999)),
    "(A - 100)**2 < 1e-6": (1, 1e3 * np.log(100.001 / 99.999)),
}
LONG = "initial = { A = 1, X = 0 }\ntime.stop = 1e4"


@pytest.mark.slow
@pytest.mark.parametrize("window", WINDOWS)
def test_narrow_windows_are_found_by_flows_and_by_events(window):
    count, length = WINDOWS[window]
    flows = {"model": {"flows": ["-> A: A/1000", f"-> X: {window}"]}}
    data = epijax.run(toml(LONG, flows, "output.summaries = ['X_final']"))
    np.testing.assert_allclose(data.X_final, count * length, rtol=1e-3)
    event = {"model": {"flows": ["-> A: A/1000", "X ->: X"]}, "event": {"e": {"when": window}}}
    assert epijax.run(toml(LONG, event, "output.summaries = ['e_count']")).e_count == count
