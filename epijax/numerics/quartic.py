"""The quartic polynomial through five values within one step of an ODE solver.

The solvers use it for peaks, for integrals and for finding when a threshold is crossed between the
ends of a step. Its argument x is the fraction of the step, from 0 to 1. The functions take
`values`, a list of five arrays that sample a quantity at the `NODES`, and work elementwise.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from epijax.numerics.linalg import weighted_sum
from epijax.numerics.shapes import Elements, Share

# Five Gauss-Lobatto nodes integrate degree 7 exactly and pin down a solver's quartic interpolant.
NODES = (0.5 + 0.5 * np.sqrt([1, 3 / 7, 0, 3 / 7, 1]) * [-1, -1, 0, 1, 1]).tolist()
_WEIGHTS = [1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20]  # Of the quadrature on those nodes.
# The matrix that takes the last four values, less the first, to the coefficients of x to x^4.
_TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True))[1:, 1:].tolist()


def coefficients(values: Sequence[Elements]) -> list[Elements]:
    """Return the coefficients of x, x^2, x^3 and x^4. The constant term is `values[0]`."""
    differences = [value - values[0] for value in values[1:]]
    return [weighted_sum(row, differences) for row in _TO_COEFFICIENTS]


def mean(values: Sequence[Elements]) -> Elements:
    """Return the mean over the step, by Gauss-Lobatto quadrature."""
    return weighted_sum(_WEIGHTS, values)


def integral(values: Sequence[Elements], x: Share) -> Elements:
    """Return the integral of the quartic from 0 to `x`."""
    a, b, c, d = coefficients(values)
    return x * (values[0] + x * (a / 2 + x * (b / 3 + x * (c / 4 + x * d / 5))))


def error_estimate(values: Sequence[Elements]) -> Elements:
    """Return the quartic's largest distance on [0, 1] from its best cubic approximation.

    That distance is |coefficient of x^4| / 128, by Chebyshev's theorem. It serves as a cautious
    estimate of the quartic's own error against the function that was sampled.
    """
    return abs(coefficients(values)[3]) / 128


def maximum(
    values: Sequence[Elements], refine: Bool[Array, "..."] | bool = True
) -> tuple[Elements, Elements]:
    """Return the x in [0, 1] at which the quartic is highest, and its value there.

    Three steps of Newton's method start from the highest node. Only the last is differentiated,
    which gives the derivative of the place of the maximum.

    Args:
        refine: Where this is false, the highest node is returned as it is.
    """
    place, height = jnp.zeros_like(values[0]), values[0]
    for node, value in zip(NODES[1:], values[1:], strict=True):
        higher = value > height
        place, height = jnp.where(higher, node, place), jnp.where(higher, value, height)

    a, b, c, d = coefficients(values)
    # Dividing by anything smaller would overflow in the derivative of Newton's step.
    least_curvature = float(jnp.finfo(a.dtype).tiny) ** 0.45
    x = place
    for _ in range(3):
        x = lax.stop_gradient(x)
        derivative = a + x * (2 * b + x * (3 * c + x * 4 * d))
        curvature = 2 * b + x * (6 * c + x * 12 * d)
        concave = curvature < -least_curvature
        newton_step = jnp.where(concave, derivative, 0) / jnp.where(concave, curvature, -1)
        x = jnp.clip(x - newton_step, 0, 1)
    refined = values[0] + x * (a + x * (b + x * (c + x * d)))
    inside = (refined > height) & (x > 0) & (x < 1) & refine
    return jnp.where(inside, x, place), jnp.where(inside, refined, height)
