"""Special functions for the likelihoods of counts, and SciPy's distributions on first use.

`xp` is either `numpy` or `jax.numpy`.
"""

import math
from importlib import import_module
from types import ModuleType

import numpy as np

from epijax.expressions.strata import Value

_STIRLING_SHIFT = 8  # From this argument on, four terms of Stirling's series give about 1e-11.
_SERIES_BELOW = 1e-4  # Below it, four terms of the series of log(1 + u) / u are exact in float64.


def scipy_stats() -> ModuleType:
    """Return `scipy.stats`, which takes too long to import before it is needed."""
    return import_module("scipy.stats")


def log_factorial(xp: ModuleType, count: Value) -> Value:
    """Return log(count!), by the gamma function, so that `count` need not be whole."""
    special = import_module("scipy.special" if xp is np else "jax.scipy.special")
    return special.gammaln(count + 1)


def log1p_ratio(xp: ModuleType, u: Value) -> Value:
    """Return log(1 + u) / u for u >= 0, in a form whose derivative does not cancel near 0."""
    small = u < _SERIES_BELOW
    safe = xp.where(small, 1, u)
    return xp.where(small, 1 - u * (1 / 2 - u * (1 / 3 - u / 4)), xp.log1p(safe) / safe)


def log_scaled_rising_factorial(xp: ModuleType, inverse_size: Value, count: Value) -> Value:
    """Return log(Gamma(k + count) / (Gamma(k) k^count)) for k = 1 / inverse_size, to about 1e-11.

    The negative binomial likelihood needs this term, with k as its size. It takes Stirling's series
    at k + `_STIRLING_SHIFT`, and comes back to k by the recurrence Gamma(x + 1) = x Gamma(x).
    Unlike a difference of `gammaln`, it does not cancel for a large k, and it takes a third of the
    time.
    """

    def stirling_correction(x: Value) -> Value:
        """Return log(Gamma(1 / x)) minus Stirling's approximation to it."""
        return x * (1 / 12 - x**2 * (1 / 360 - x**2 * (1 / 1260 - x**2 / 1680)))

    inverse_shifted = inverse_size / (1 + _STIRLING_SHIFT * inverse_size)
    u = count * inverse_shifted
    series = count * (log1p_ratio(xp, u) - 1) + (count - 0.5) * xp.log1p(u)
    series += stirling_correction(inverse_shifted / (1 + u)) - stirling_correction(inverse_shifted)
    recurrence = math.prod(
        1 + count * inverse_size / (1 + i * inverse_size) for i in range(_STIRLING_SHIFT)
    )
    return series + count * xp.log1p(_STIRLING_SHIFT * inverse_size) - xp.log(recurrence)
