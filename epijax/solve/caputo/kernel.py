"""Integrals over one step of the Caputo kernel K(u) = u^(order - 1) / Gamma(order).

A *lag* u is the time from a past point to now. The integrals are the weights with which the Caputo
solvers sum their past rates: exact in `step_weights`, and for K as a sum of exponentials in
`Exponentials`. Each run has its own order, on the last axis.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from epijax.numerics.shapes import Elements, PerRun, Scalar, Vector

_Weights = Float[Array, "*lags runs"]

TOLERANCE = 1e-6
"""The relative error of `exponentials`, for every order in (0, 1]."""

# The spacing of the trapezoidal rule in log(decay rate). Its error goes as exp(-pi^2 / spacing).
_SPACING = 0.57
_CUTOFF = 16.0  # Terms that decay by exp(-16) within the shortest lag are left out.
# Six Chebyshev points, in units of 1 / horizon, that stand in for all the slower rates.
_SLOW_RATES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2 * math.exp(-_SPACING)


def gamma(x: Elements) -> Elements:
    """Return the Gamma function of a positive `x`."""
    return jnp.exp(gammaln(x))


def step_weights(order: PerRun, lag: Float[Array, "..."]) -> tuple[_Weights, _Weights]:
    """Return two integrals of u^(order - 1) over a unit step that ended `lag` >= 1 steps ago.

    Returns:
        The *whole* integral, and its *late* part: the integral of u^(order - 1) times the line
        that rises from 0 at the step's start to 1 at its end.
    """
    power = jnp.exp(order * jnp.log(lag))
    growth = jnp.expm1(order * jnp.log1p(1 / lag))
    whole = power * growth / order
    return whole, (lag + 1) * whole - power * (1 + (lag + 1) * growth) / (order + 1)


class Exponentials(NamedTuple):
    """K(u) as the sum of weights[k] exp(-rates[k] u). All runs share these decay `rates`."""

    rates: Vector
    weights: Float[Array, "size runs"]

    def over_step(self, h: Scalar) -> tuple[Vector, Vector, Vector]:
        """Return each exponential's decay over a step of size `h` that ends now, and two integrals.

        The integrals are the *whole* and the *late* part, as `step_weights` defines them. Taylor
        series replace the closed forms where cancellation would lose digits.
        """
        z = self.rates * h
        small = z < 0.02
        safe = jnp.where(small, 1, z)
        whole = -jnp.expm1(-safe) / safe
        start = (whole - jnp.exp(-safe)) / safe
        whole_series = 1 - z / 2 * (1 - z / 3 * (1 - z / 4 * (1 - z / 5 * (1 - z / 6))))
        start_series = 1 / 2 - z * (1 / 3 - z * (1 / 8 - z * (1 / 30 - z * (1 / 144 - z / 840))))
        whole, start = jnp.where(small, whole_series, whole), jnp.where(small, start_series, start)
        return jnp.exp(-z), h * whole, h * (whole - start)


def exponentials(order: PerRun, horizon: Scalar, lag_ratio: float) -> Exponentials:
    """Return K as a sum of exponentials, for lags from `horizon / lag_ratio` to `horizon`.

    K(u) is sin(pi order) / pi times the integral of rate^(-order) exp(-rate u) over all rates,
    taken here by the trapezoidal rule in log(rate). That rule has infinitely many decay rates below
    1 / horizon. They are replaced by the six `_SLOW_RATES`, with weights that match their first six
    moments, which are geometric series. One slow rate is 0. At order 1 only that rate has weight,
    so K = 1 is exact.
    """
    dtype, rest = order.dtype, 1 - order
    fast = np.exp(_SPACING * np.arange(math.ceil(math.log(_CUTOFF * lag_ratio) / _SPACING) + 1))
    scale = rest * jnp.sinc(rest) * _SPACING  # sin(pi order) / pi, times the spacing.
    powers = jnp.arange(1, len(_SLOW_RATES), dtype=dtype)[:, None]
    moments = jnp.concatenate(
        [
            (jnp.sinc(rest) * _over_expm1(_SPACING * rest))[None],
            scale / jnp.expm1(_SPACING * (rest + powers)),
        ]
    )
    fold = np.linalg.inv(np.vander(_SLOW_RATES, increasing=True).T).astype(dtype)
    slow = (fold[..., None] * moments[None]).sum(axis=1)
    weights = jnp.concatenate([slow, scale * fast.astype(dtype)[:, None] ** rest[None]])
    rates = np.concatenate([_SLOW_RATES, fast]).astype(dtype)
    return Exponentials(rates / horizon, weights * horizon**-rest)


def _over_expm1(x: Elements) -> Elements:
    """Return x / (exp(x) - 1), which is smooth through 0."""
    small = abs(x) < 1e-4
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 - x / 2 + x * x / 12, safe / jnp.expm1(safe))
