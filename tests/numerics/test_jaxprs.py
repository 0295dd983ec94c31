"""Derivatives at an empty compartment, and with denominators frozen, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epijax.numerics.jaxprs.divisors import freezing_divisors
from epijax.numerics.jaxprs.one_sided import pruned_trace, traced_jacobian_from_above


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_derivatives_at_zero_are_limits_from_above():
    def rates(x):
        root = jnp.sqrt(x)
        return jnp.concatenate([x**0.3 * x, jnp.maximum(x, 0), 2 * root * root, root])

    jacobian = jax.jit(lambda x: traced_jacobian_from_above(pruned_trace(rates, x), x))
    matrix, infinite = jacobian(jnp.zeros((1, 1)))
    np.testing.assert_allclose(matrix.ravel()[:3], [0, 1, 2], atol=1e-12)
    assert infinite.ravel().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda x: x / (1 + x), 1 / 4),
        (lambda x: jnp.exp(jnp.log(x) - jnp.log(1 + x)), 1 / 4),
        (lambda x: 1 - 1 / (1 + x), 1 / 16),  # Frozen, it would infect people with nobody infected.
    ],
    ids=["division", "logarithms", "not frozen"],
)
def test_the_derivative_at_3_with_denominators_frozen(rate, expected):
    @jax.jit
    def derivative(x):
        frozen = freezing_divisors(pruned_trace(rate, x), x)(x)
        return jax.jvp(frozen, (x,), (jnp.ones_like(x),))[1]

    np.testing.assert_allclose(derivative(jnp.full((1, 1), 3.0)), expected)
