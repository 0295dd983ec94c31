"""Small dense linear algebra, one matrix per run: shapes (n, n, runs) and (n, runs).

Written as elementwise operations along the runs, which vectorise and stay inside the compiled time
loop; a LAPACK call per run would do neither.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def combine(weights: Sequence[Any], terms: Sequence[Array]) -> Array:
    """The sum of `weights[i] * terms[i]`, unrolled so that it fuses into one loop."""
    products = [weight * term for weight, term in zip(weights, terms, strict=True)]
    return sum(products[1:], products[0])


def identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)[..., None]


def jacobian(function: Callable[[Array], Array], y: Array, *, strict: bool = False) -> Array:
    """Each run's Jacobian. Unless `strict`, entries that are not finite (`sqrt` at 0) become 0."""

    def column(direction: Array) -> Array:
        return jax.jvp(function, (y,), (jnp.broadcast_to(direction, y.shape),))[1]

    matrix = jax.vmap(column, out_axes=1)(identity(y))
    return matrix if strict else jnp.where(jnp.isfinite(matrix), matrix, 0)


def fastest_rate(matrix: Array) -> Array:
    """The largest diagonal entry. A compartmental system's eigenvalues are within twice this."""
    return abs(matrix.reshape(len(matrix) ** 2, -1)[:: len(matrix) + 1]).max(axis=0)


def multiply(matrix: Array, vector: Array) -> Array:
    # A reduction, because XLA would copy an unrolled sum into every operation that reads it.
    return (matrix * vector[None]).sum(axis=1)


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverses and their pivots, by Gauss-Jordan elimination without pivoting.

    Meant for matrices `c I - J` of compartmental systems, which are close to diagonally dominant.
    Leaving the rows in place also keeps the rounding errors of large compartments out of tiny ones.
    """
    size = len(matrix)
    index = jnp.arange(size)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, pivots = carry
        in_row, in_column = (index == k)[:, None, None], (index == k)[None, :, None]
        pivot = matrix[k, k]
        row = jnp.where(in_column, 1, matrix[k][None]) * (1 / pivot)
        rest = jnp.where(in_column, 0, matrix) - matrix[:, k][:, None] * row
        return jnp.where(in_row, row, rest), pivots.at[k].set(pivot)

    return lax.fori_loop(0, size, eliminate, (matrix, jnp.zeros_like(matrix[0])))
