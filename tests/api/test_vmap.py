"""`jax.vmap` over `epijax.simulate`, against the exact solution of a decay whose rate changes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epijax import Model, Status, simulate

DECAY = Model(
    name="decay", field=lambda t, y, p: {"X": -p.k * y.X}, initial={"X": 1}, parameters={"k": 1}
)
POINTS = np.random.default_rng(0).uniform(0.2, 1.8, (70, 2))  # More than one block.
slow = pytest.mark.slow


def solved(x, mode, stop=2.0):
    """Return the simulated final amount, for a rate `x[0]` that turns to 0.1 at the time `x[1]`."""
    schedules = {"k": ([x[1]], [0.1])}
    options = {"method": "tsit5", "rtol": 1e-9, "differentiation": mode}
    times = jnp.array([0.5, 1]) * stop
    return simulate(DECAY, times, parameters={"k": x[0]}, schedules=schedules, **options)["X"][-1]


def exact(x, mode, stop=2.0):
    """Return what `solved` should, from the closed form."""
    return jnp.exp(-x[0] * x[1] - 0.1 * (stop - x[1]))


def summed(f):
    """Return the function that maps `f` over points, and adds the results with unequal weights."""
    return lambda xs: (jnp.arange(len(xs)) * jax.vmap(f)(xs)).sum()


def nested(f):
    """Return the function that maps `f` over a grid of 5 x 3 points, by two `vmap`s."""
    return lambda xs: jax.vmap(lambda a: jax.vmap(lambda b: f([a, b]))(xs[:3, 1]))(xs[:5, 0])


@pytest.mark.parametrize(
    ("mode", "transform", "width"),
    [
        ("reverse", nested, 15),
        pytest.param("reverse", lambda f: jax.vmap(jax.grad(f)), 35, marks=slow),
        ("forward", lambda f: jax.vmap(jax.jacfwd(f)), 35),
        pytest.param("reverse", lambda f: jax.grad(summed(f)), 35, marks=slow),
        pytest.param("forward", lambda f: jax.jacfwd(summed(f)), 35, marks=slow),
    ],
    ids=["nested", "vmap(grad)", "vmap(jacfwd)", "grad(vmap)", "jacfwd(vmap)"],
)
def test_runs_are_solved_as_blocks(mode, transform, width):
    lowered = jax.jit(transform(lambda x: solved(x, mode))).lower(POINTS)
    assert re.search(rf"stablehlo\.while.*tensor<1x{width}xf64>", lowered.as_text())
    expected = jax.jit(transform(lambda x: exact(x, mode)))(POINTS)
    np.testing.assert_allclose(lowered.compile()(POINTS), expected, rtol=1e-6, atol=1e-8)


@slow
@pytest.mark.parametrize(
    ("mode", "differentiate"), [("reverse", jax.grad), ("forward", jax.jacfwd)]
)
def test_runs_with_different_times_and_derivatives_in_those_times(mode, differentiate):
    def both(f):
        derivatives = differentiate(lambda x, stop: f(x, mode, stop), argnums=(0, 1))
        return jax.jit(jax.vmap(derivatives))(POINTS[:3], jnp.array([2.0, 3.0, 4.0]))

    for found, expected in zip(both(solved), both(exact), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@slow
def test_second_derivatives():
    def final(k):
        options = {"method": "tsit5", "rtol": 1e-9, "differentiation": "forward"}
        return simulate(DECAY, [2.0], parameters={"k": k}, **options)["X"][0]

    rates = POINTS[:3, 0]
    found = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(final))))(rates)
    np.testing.assert_allclose(found, 4 * np.exp(-2 * rates), rtol=1e-6)


@slow
def test_a_run_that_fails_or_uses_up_the_steps_leaves_the_others_alone():
    def final(k):
        run = simulate(DECAY, [2.0], parameters={"k": k}, method="tsit5", max_steps=200)
        return run["X"][0], run["status"]

    rates = jnp.array([0.5, 1e6, np.nan, 1.5])
    gradients, status = jax.jit(jax.vmap(jax.grad(final, has_aux=True)))(rates)
    assert status.tolist() == [Status.OK, Status.MAX_STEPS, Status.INVALID, Status.OK]
    np.testing.assert_allclose(
        gradients, [-2 * np.exp(-1), np.nan, np.nan, -2 * np.exp(-3)], rtol=1e-5
    )
