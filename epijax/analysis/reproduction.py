"""R0 by the next-generation matrix (van den Driessche and Watmough 2002)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.analysis.settle import System
from epijax.analysis.system import Frozen
from epijax.solve.linalg import invert, jacobian

_SQUARINGS = 56


def generations(system: Frozen, y: Array) -> tuple[Array, Array]:
    """F and V at `y`: new infections and all other movement, linearised among the infected."""
    infected = np.flatnonzero(system.structure.infected)

    def at(part: Array) -> Array:
        rows = dict(zip(infected.tolist(), part, strict=True))
        return jnp.stack([rows.get(i, row) for i, row in enumerate(y)])

    def linear(function: System) -> Array:
        return jacobian(lambda part: function(at(part))[infected], y[infected], strict=True)

    new = linear(system.infections)
    return new, new - linear(system.rates)


def r0(system: Frozen, y: Array) -> Array:
    """The spectral radius of F V^-1, or NaN where infection would not end without new cases."""
    new, other = generations(system, y)
    inverse, pivots = invert(other)
    entries = np.flatnonzero(system.structure.entries[system.structure.infected])
    radius = _spectral_radius(_product(new[entries], inverse[:, entries])) if len(entries) else 0.0
    return jnp.where((pivots > 0).all(axis=0) & jnp.isfinite(new).all(axis=(0, 1)), radius, jnp.nan)


def _product(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[None]).sum(axis=1)


def _spectral_radius(matrix: Array) -> Array:
    """The n-th root of the size of the n-th power, for n = 2^56.

    That is exact to rounding, can be differentiated, and is not put off by the cycles of a
    host-vector model as power iteration is.
    """
    if len(matrix) == 1:
        return abs(matrix[0, 0])

    def square(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, radius = carry
        size = abs(matrix).sum(axis=(0, 1))
        safe = jnp.where(size > 0, size, 1)
        return _product(matrix / safe, matrix / safe), jnp.where(
            size > 0, radius * safe ** (0.5**k), 0
        )

    return lax.fori_loop(0, _SQUARINGS, square, (matrix, jnp.ones_like(matrix[0, 0])))[1]
