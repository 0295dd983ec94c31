"""The Caputo solvers by themselves, in a plain `diffeqsolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx, gamma

from epijax.solve.caputo import kernel
from epijax.solve.caputo.grunwald import Grunwald
from epijax.solve.caputo.history import CompleteHistory
from epijax.solve.caputo.pece import Pece
from epijax.solve.caputo.trapezoid import Trapezoid
from epijax.solve.stepping.controller import EqualSteps
from tests.support.fractional_reference import mittag_leffler

ORDERS = np.array([0.4, 0.6, 0.8, 1.0])
MOST_STEPS = 1024
SOLVERS = {
    "pece": lambda order, h: Pece.complete(order, h, MOST_STEPS),
    "fast": lambda order, h: Pece.compressed(order, h, MOST_STEPS),
    "grunwald": lambda order, h: Grunwald.complete(order, h, MOST_STEPS),
    "trapezoid": lambda order, h: Trapezoid.compressed(order, jnp.array(1.0), MOST_STEPS),
}


def field(t, y, given):
    """Relaxation, and a nonlinear equation that is solved by t^(2 + order)."""
    order, rate = given
    exact = jnp.maximum(t, 1e-300) ** (2 + order)
    return jnp.stack([-rate * y[0], kernel.gamma(3 + order) / 2 * t**2 + exact**2 - y[1] ** 2])


def at_one(name, steps, order, rate=1.0):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        SOLVERS[name](order, 1 / steps),
        t0=0.0,
        t1=1.0,
        dt0=None,
        y0=jnp.outer(jnp.array([1.0, 0.0]), jnp.ones_like(order)),
        args=(order, rate),
        stepsize_controller=EqualSteps(jnp.array(1.0), steps),
        max_steps=MOST_STEPS,
    )
    return solution.ys[0]


compiled = jax.jit(at_one, static_argnums=0)


def test_the_oracle_agrees_with_the_closed_forms():
    t = np.array([0, 1e-3, 1, 30])
    np.testing.assert_allclose(mittag_leffler(0.5, t, 2), erfcx(2 * np.sqrt(t)), atol=1e-11)
    np.testing.assert_allclose(mittag_leffler(1, t, 2, 1), -np.expm1(-2 * t) / 2, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("pece", [1 + ORDERS, 1 + ORDERS]),
        ("fast", [1 + ORDERS, 1 + ORDERS]),
        ("grunwald", [[0.6, 0.4, 0.2, 1], [1] * 4]),
        ("trapezoid", [1 + ORDERS, [2] * 4]),
    ],
)
def test_order_of_convergence(name, expected):
    exact = np.array([[mittag_leffler(order, 1.0) for order in ORDERS], np.ones(4)])
    coarse, fine = (abs(compiled(name, steps, ORDERS) - exact) for steps in (256.0, 512.0))
    np.testing.assert_allclose(np.log2(coarse / fine), expected, atol=0.15)


def test_fast_is_pece_to_the_stated_tolerance():
    orders = np.array([0.2, 0.999, 1 - 1e-12, 1])
    fast, pece = (compiled(name, 1000.0, orders) for name in ("fast", "pece"))
    assert abs(fast - pece).max() < kernel.TOLERANCE
    assert abs(fast - pece)[:, 2:].max() < 1e-11


@pytest.mark.parametrize("span", [1e3, 1e12])
def test_the_compressed_kernel_meets_its_tolerance_at_every_order(span):
    orders = np.array([1e-3, 0.05, 0.3, 0.5, 0.9, 0.999, 1 - 1e-9, 1])
    rates, weights = kernel.exponentials(jnp.asarray(orders), jnp.array(7.0), span)
    lags = np.geomspace(7 / span, 7, 2000)[:, None]
    error = np.exp(-lags * rates) @ weights / (lags ** (orders - 1) / gamma(orders)) - 1
    assert abs(error).max() < kernel.TOLERANCE


def test_the_complete_history_is_the_plain_sum():
    rng = np.random.default_rng(0)
    weights, inputs = rng.normal(size=(101, 2, 3)), rng.normal(size=(101, 4, 3))
    history = CompleteHistory.from_weights(jnp.asarray(weights))
    _, outputs = jax.lax.scan(lambda s, x: history.push(s, x), history.empty(inputs[0]), inputs)
    plain = [np.einsum("jor,jcr->ocr", weights[n::-1], inputs[: n + 1]) for n in range(101)]
    np.testing.assert_allclose(outputs, plain, atol=1e-12)


@pytest.mark.parametrize("name", ["pece", "fast", "grunwald"])
def test_gradients_in_the_order_and_a_rate(name):
    def total(x):
        return compiled(name, 200.0, x[0] * jnp.array([0.5, 0.7, 0.9, 1]), x[1]).sum()

    x = np.array([1 - 2e-5, 1.3])
    expected = [(total(x + step) - total(x - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(total)(x), expected, rtol=1e-5)
