"""`epijax.simulate` under JAX's transformations."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epijax import InputError, Model, Status, simulate
from tests.support import reference

TIMES = np.linspace(0, 50, 11)


def differences(function, x, step=1e-5):
    """Central differences, with steps relative to each entry."""
    shifts = step * np.diag(x)
    return np.stack([(function(x + d) - function(x - d)) / (2 * d.sum()) for d in shifts], axis=-1)


def test_jit_and_vmap_with_a_stiff_and_an_invalid_run():
    betas = jnp.array([0.03, 3e3, -1.0])
    runs = jax.jit(jax.vmap(lambda b: simulate("seir_holling", TIMES, parameters={"beta": b})))(
        betas
    )
    assert runs["status"].tolist() == [Status.OK, Status.OK, Status.INVALID]
    for beta, infected in zip(betas[:2].tolist(), runs["I"], strict=False):
        expected = reference.solve_builtin("seir_holling", TIMES, beta=beta)[2]
        np.testing.assert_allclose(infected, expected, rtol=1e-5)
    assert np.isnan(runs["I"][2]).all()


@pytest.mark.parametrize(("mode", "jacobian"), [("reverse", jax.jacrev), ("forward", jax.jacfwd)])
def test_gradients_in_parameters_seeds_and_schedule_times(mode, jacobian):
    def field(t, y, p):
        return {"S": -p.beta * y.S * y.I, "I": p.beta * y.S * y.I - p.gamma * y.I}

    model = Model(
        name="si", field=field, initial={"S": 1, "I": 0}, parameters={"beta": 0.4, "gamma": 1}
    )
    summaries = ["I_peak", "I_peak_time", "I_integral", "S_final"]

    def outputs(x):
        run = simulate(
            model,
            TIMES,
            parameters={"gamma": x[0]},
            initial={"I": x[1]},
            schedules={"beta": ([x[2]], [x[3]])},
            summaries=summaries,
            method="tsit5",
            rtol=1e-11,
            differentiation=mode,
        )
        return jnp.array([run["I"][3], *(run[name] for name in summaries)])

    both = jax.jit(jacobian(lambda x: (outputs(x),) * 2, has_aux=True))
    # With the second lockdown, the peak is at the corner where it starts.
    for x in (np.array([0.1, 0.01, 8.0, 0.3]), np.array([0.1, 0.01, 8.0, 0.05])):
        expected = differences(lambda x: both(x)[1], x, 1e-4)
        np.testing.assert_allclose(both(x)[0], expected, rtol=2e-4, atol=1e-6)


@pytest.mark.slow
def test_the_gradient_survives_a_run_that_turns_stiff():
    """The first steps after the jump overflow, and the run goes to the implicit solver."""

    def infected(x):
        schedules = {"beta": ([5.0], [x[0]])}
        run = simulate("seiqr_convex", TIMES[:3], parameters={"lam": x[1]}, schedules=schedules)
        return run["I"][-1]

    def expected(x):
        start = reference.solve_builtin("seiqr_convex", [0, 5], lam=x[1])[:, -1]
        p = reference.values("seiqr_convex", beta=x[0], lam=x[1])
        return reference.solve(reference.seiqr_convex, start, [0, 5], p, method="Radau")[2, -1]

    x = np.array([1e8, 0.3])
    value, gradient = jax.value_and_grad(infected)(x)
    assert value == pytest.approx(expected(x), rel=1e-5)
    np.testing.assert_allclose(gradient, differences(expected, x, 1e-3), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"parameters": {"bta": 1}}, "Did you mean 'beta'"),
        ({"parameters": {"beta": [1, 2]}}, "vmap"),
        ({"parameters": {"order": 1.5}}, "order"),
        ({"initial": {"S": -1}}, "initial.S"),
        ({"times": [2.0, 1.0]}, "must not decrease"),
        ({"summaries": ["r0"]}, "no summary"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(InputError, match=words):
        simulate("seir_holling", **({"times": TIMES} | arguments))


def test_jaxs_global_settings_stay_the_users():
    code = """
import os; os.environ.pop("XLA_FLAGS")
import epijax, jax
epijax.run, epijax.simulate
assert "XLA_FLAGS" not in os.environ
data = epijax.run({"model": "seir_holling", "time": {"stop": 2000}})
run = epijax.simulate("seir_holling", [2000.0], method="tsit5")
print(data.I.dtype, run["I"].dtype, jax.numpy.ones(1).dtype, f"{run['I'][0]:.2f}")
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["float64", "float32", "float32", "11.71"]
