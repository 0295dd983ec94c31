"""The quartic through five values within a step, as a function of the share of the step."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from epijax.numerics.linalg import combine
from epijax.numerics.shapes import Elements, Share

# Five Gauss-Lobatto nodes integrate degree 7 exactly and pin down a solver's quartic interpolant.
NODES = (0.5 + 0.5 * np.sqrt([1, 3 / 7, 0, 3 / 7, 1]) * [-1, -1, 0, 1, 1]).tolist()
_WEIGHTS = [1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20]
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))[1:, 1:].tolist()


def powers(values: Sequence[Elements]) -> list[Elements]:
    """The coefficients of x to x^4."""
    rises = [value - values[0] for value in values[1:]]
    return [combine(row, rises) for row in _TO_POWERS]


def mean(values: Sequence[Elements]) -> Elements:
    return combine(_WEIGHTS, values)


def integral(values: Sequence[Elements], x: Share) -> Elements:
    """From 0 to `x`."""
    a, b, c, d = powers(values)
    return x * (values[0] + x * (a / 2 + x * (b / 3 + x * (c / 4 + x * d / 5))))


def roughness(values: Sequence[Elements]) -> Elements:
    """How far it strays from the nearest cubic: a bound on its own error, if that is small."""
    return abs(powers(values)[3]) / 128


def highest(
    values: Sequence[Elements], refine: Bool[Array, "*runs"] | bool = True
) -> tuple[Elements, Elements]:
    """Where in [0, 1] the quartic through `values` at the nodes is highest, and how high."""
    place, height = jnp.zeros_like(values[0]), values[0]
    for node, value in zip(NODES[1:], values[1:], strict=True):
        higher = value > height
        place, height = jnp.where(higher, node, place), jnp.where(higher, value, height)

    a, b, c, d = powers(values)
    # Dividing by anything smaller would overflow in the derivative of Newton's step.
    flat = -(float(jnp.finfo(a.dtype).tiny) ** 0.45)
    x = place
    for _ in range(3):
        x = lax.stop_gradient(x)
        slope = a + x * (2 * b + x * (3 * c + x * 4 * d))
        curvature = 2 * b + x * (6 * c + x * 12 * d)
        concave = curvature < flat
        x = jnp.clip(x - jnp.where(concave, slope, 0) / jnp.where(concave, curvature, -1), 0, 1)
    refined = values[0] + x * (a + x * (b + x * (c + x * d)))
    inside = (refined > height) & (x > 0) & (x < 1) & refine
    return jnp.where(inside, x, place), jnp.where(inside, refined, height)
