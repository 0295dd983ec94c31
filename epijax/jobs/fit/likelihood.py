"""The noise models, each with a curvature for Gauss-Newton steps and for intervals."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln

from epijax.numerics.shapes import Elements

_LEAST_MEAN = 1e-12  # A count above zero must not be impossible, or a poor start has no gradient.
_SHIFT = 8


class Terms(NamedTuple):
    """For each observation: its loss, and second derivatives in its mean and any argument.

    Attributes:
        expected: The expected ones, which are Fisher's information for a likelihood. In all these
            models, the mixed one is 0.
        guiding: For stepping: about the same near a fit, and larger where it is far off.
    """

    loss: Elements
    expected: tuple[Elements, ...]
    guiding: tuple[Elements, ...]


def _least_squares(observed: Elements, mean: Elements) -> Terms:
    two = (jnp.full_like(mean, 2),)
    return Terms((observed - mean) ** 2, two, two)


def _normal(observed: Elements, mean: Elements, sd: Elements) -> Terms:
    weight = sd**-2
    squared = weight * (observed - mean) ** 2
    loss = (squared + math.log(2 * math.pi)) / 2 + jnp.log(sd)
    return Terms(loss, (weight, 2 * weight), (weight, (1 + squared) * weight))


def _lognormal(observed: Elements, median: Elements, sd: Elements) -> Terms:
    median = jnp.where(median > 0, median, 0) + _LEAST_MEAN * observed
    loss, *curvatures = _normal(jnp.log(observed), jnp.log(median), sd)
    return Terms(loss + jnp.log(observed), *((own / median**2, of_sd) for own, of_sd in curvatures))


def _poisson(observed: Elements, mean: Elements) -> Terms:
    mean = jnp.where(mean > 0, mean, 0) + _LEAST_MEAN
    loss = gammaln(observed + 1) - observed * jnp.log(mean) + mean
    return Terms(loss, (1 / mean,), (jnp.maximum(mean, (mean + observed) / 2) / mean**2,))


def _negative_binomial(observed: Elements, mean: Elements, excess: Elements) -> Terms:
    """`excess` is 1 / size, so that it is smooth where it turns into Poisson's.

    The information in it has no closed form; this is that of a normal of the same variance.
    """
    mean = jnp.where(mean > 0, mean, 0) + _LEAST_MEAN
    loss = gammaln(observed + 1) - observed * jnp.log(mean) - _log_rising(excess, observed)
    loss += mean * _log1p_ratio(mean * excess) + observed * jnp.log1p(mean * excess)
    variance, raised = mean * (1 + mean * excess), jnp.maximum(mean, (mean + observed) / 2)
    return Terms(
        jnp.where(excess >= 0, loss, jnp.nan),
        (1 / variance, (1 / mean + excess) ** -2 / 2),
        (raised / mean / variance, (1 / raised + excess) ** -2 / 2),
    )


def _log1p_ratio(u: Elements) -> Elements:
    """log(1 + u) / u, with a slope that does not cancel near 0."""
    small = u < 1e-4
    safe = jnp.where(small, 1, u)
    return jnp.where(small, 1 - u * (1 / 2 - u * (1 / 3 - u / 4)), jnp.log1p(safe) / safe)


def _log_rising(excess: Elements, count: Elements) -> Elements:
    """log(Gamma(k + count) / (Gamma(k) k^count)) for k = 1 / excess, to about 1e-11.

    It is Stirling's series at k + `_SHIFT`, brought back by the recurrence. Unlike a difference
    of `gammaln`, it does not cancel for a large k, and it takes a third of the time.
    """

    def remainder(x: Elements) -> Elements:
        return x * (1 / 12 - x**2 * (1 / 360 - x**2 * (1 / 1260 - x**2 / 1680)))

    shifted = excess / (1 + _SHIFT * excess)
    u = count * shifted
    series = count * (_log1p_ratio(u) - 1) + (count - 0.5) * jnp.log1p(u)
    series += remainder(shifted / (1 + u)) - remainder(shifted)
    product = math.prod(1 + count * excess / (1 + i * excess) for i in range(_SHIFT))
    return series + count * jnp.log1p(_SHIFT * excess) - jnp.log(product)


TERMS: dict[str, Callable[..., Terms]] = {
    "least_squares": _least_squares,
    "normal": _normal,
    "lognormal": _lognormal,
    "poisson": _poisson,
    "negative_binomial": _negative_binomial,
}
"""The squared error, or the full negative log-likelihood."""
