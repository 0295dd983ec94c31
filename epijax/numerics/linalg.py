"""Dense linear algebra for a block of runs, with one vector or matrix for each run.

A *run* is one set of a model's values, and the runs of a *block* are computed together, on the last
axis of every array. A state has the shape (rows, runs), and a matrix (rows, columns, runs).

For a small model everything is written as elementwise operations along the runs, which vectorise
and stay inside the compiled time loop. A call to LAPACK for each run would do neither.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Shaped

from epijax.numerics.shapes import Count, Elements, Mask, Matrix, PerRun, State

SMALL_STATE = 32
"""The most rows of a small state: loops over its rows are unrolled, and its Jacobian is cheap."""

_Stack = Float[Array, "runs rows columns"]

# A *panel* is the rows that are eliminated together in inverting a large matrix. It has this many
# rows, or `SMALL_STATE` rows if the matrix would otherwise have over 8 panels.
_PANEL = 16
_POWER_STEPS = 12  # Of the power iteration, which needs only an order of magnitude.
Tree = TypeVar("Tree")


def select_runs(mask: Bool[Array, "*runs"], chosen: Tree, other: Tree) -> Tree:
    """Return the pytree that is `chosen` in the runs where `mask` holds, and `other` elsewhere."""
    return jax.tree.map(lambda new, old: jnp.where(mask, new, old), chosen, other)


def weighted_sum(weights: Sequence[ArrayLike], terms: Sequence[Elements]) -> Shaped[Array, "*any"]:
    """Return the sum of `weights[i] * terms[i]`, unrolled so that it fuses into one loop."""
    products = [weight * term for weight, term in zip(weights, terms, strict=True)]
    return jnp.asarray(sum(products[1:], products[0]))


def reduce_rows(function: Any, rows: Shaped[Array, "rows runs"]) -> Shaped[Array, " runs"]:
    """Return each run's rows reduced by a binary ufunc, such as `jnp.add`.

    Up to `SMALL_STATE` rows are unrolled, since XLA does not vectorise what it fuses into a
    reduction.
    """
    return reduce(function, rows) if 0 < len(rows) <= SMALL_STATE else function.reduce(rows, axis=0)


def any_row(rows: Bool[Array, "rows runs"]) -> Mask:
    """Return, for each run, whether any of its rows is true."""
    return reduce_rows(jnp.logical_or, rows)


def row_sum(rows: Shaped[Array, "rows runs"]) -> Shaped[Array, " runs"]:
    """Return, for each run, the sum of its rows."""
    return reduce_rows(jnp.add, rows)


def population_scale(y: State) -> PerRun:
    """Return each run's total of `abs(y)`, or 1 if that is 0, as a scale for tolerances.

    No derivative passes through it.
    """
    total = lax.stop_gradient(jnp.abs(y).sum(axis=0))
    return jnp.where(total > 0, total, 1)


def identity_like(like: Shaped[Array, "rows *any"]) -> Matrix:
    """Return an identity matrix of shape (rows, rows, 1), with the rows and dtype of `like`."""
    return jnp.eye(len(like), dtype=like.dtype)[..., None]


def jacobian(function: Callable[[State], State], y: State, *, strict: bool = False) -> Matrix:
    """Return each run's Jacobian of `function` at `y`, in forward mode.

    `function` must treat the runs independently. Unless `strict`, entries that are not finite, as
    from `sqrt` at 0, become 0.
    """

    def column(direction: Float[Array, "rows 1"]) -> State:
        return jax.jvp(function, (y,), (jnp.broadcast_to(direction, y.shape),))[1]

    matrix = jax.vmap(column, out_axes=1)(identity_like(y))
    return matrix if strict else zero_if_not_finite(matrix)


def fastest_rate(matrix: Matrix) -> PerRun:
    """Return the largest absolute value on each run's diagonal.

    For the Jacobian of a compartmental system, no eigenvalue is more than twice this in size.
    """
    diagonal = matrix.reshape(len(matrix) ** 2, -1)[:: len(matrix) + 1]
    return abs(diagonal).max(axis=0)


def largest_eigenvalue(function: Callable[[State], State], y: State) -> PerRun:
    """Return a rough estimate of the spectral radius of the Jacobian of `function` at `y`.

    It comes from power iteration, without forming the matrix. The last two growth factors are
    averaged geometrically, since they alternate when two eigenvalues are equally large.
    """

    def iterate(_step: int, carry: tuple[State, PerRun, PerRun]) -> tuple[State, PerRun, PerRun]:
        """Return the next normalised vector, its growth factor, and the factor before that."""
        vector, last_size, _ = carry
        image = zero_if_not_finite(jax.jvp(function, (y,), (vector,))[1])
        size = abs(image).max(axis=0)
        return image / jnp.where(size > 0, size, 1), size, last_size

    start = np.random.default_rng(0).uniform(-1, 1, (len(y), 1)).astype(y.dtype)
    carry = (jnp.broadcast_to(start, y.shape), y[0], y[0])
    _, last, before = lax.fori_loop(0, _POWER_STEPS, iterate, carry)
    return jnp.sqrt(last * before)


def matvec(matrix: Shaped[Array, "_rows _columns #runs"], vector: State) -> State:
    """Return the product of each run's matrix and vector."""
    # A reduction, because XLA would copy an unrolled sum into every operation that reads it.
    return (matrix * vector[None]).sum(axis=1)


def multiply_large(matrix: Float[Array, "_rows _columns #runs"], vector: State) -> State:
    """Return the product of each run's matrix and vector, for hundreds of rows or more.

    At that size `einsum` is several times as quick as the sum in `matvec`, and far more so under
    `vmap`.
    """
    return jnp.einsum("ijr,jr->ir", matrix, vector, precision="highest")


def matrix_product(a: Matrix, b: Matrix) -> Matrix:
    """Return the product of each run's two matrices."""
    if max(a.shape[0], *b.shape[:2]) <= SMALL_STATE:
        return (a[:, :, None] * b[None]).sum(axis=1)
    return jnp.einsum("ijr,jkr->ikr", a, b, precision="highest")


def invert(matrix: Matrix) -> tuple[Matrix, State]:
    """Return each run's inverse and pivots, by Gauss-Jordan elimination without row exchanges.

    It is meant for matrices `c I - J` of compartmental systems, which are close to diagonally
    dominant. Leaving the rows in place also keeps the rounding errors of large compartments out of
    tiny ones. The product of the pivots is the determinant.
    """
    size = len(matrix)
    if size > SMALL_STATE:
        return _invert_by_panels(matrix)
    index = jnp.arange(size)

    def eliminate(k: Count, carry: tuple[Matrix, State]) -> tuple[Matrix, State]:
        matrix, pivots = carry
        in_row, in_column = (index == k)[:, None, None], (index == k)[None, :, None]
        pivot = matrix[k, k]
        row = jnp.where(in_column, 1, matrix[k][None]) * (1 / pivot)
        rest = jnp.where(in_column, 0, matrix) - matrix[:, k][:, None] * row
        return jnp.where(in_row, row, rest), pivots.at[k].set(pivot)

    return lax.fori_loop(0, size, eliminate, (matrix, jnp.zeros_like(matrix[0])))


def _invert_by_panels(matrix: Matrix) -> tuple[Matrix, State]:
    """Return each run's inverse and pivots, as `invert` does, by blocked Gauss-Jordan.

    A panel of several rows is eliminated at a time, so that the work is in matrix products.
    """
    size, panel = len(matrix), _PANEL if len(matrix) <= 8 * _PANEL else SMALL_STATE
    index = jnp.arange(size + -size % panel)
    # Padded to whole panels with rows of the identity, and with the runs first for `@`.
    whole = jnp.pad(jnp.moveaxis(matrix, -1, 0), [(0, 0), *[(0, len(index) - size)] * 2])
    whole += jnp.diag(index >= size)

    def eliminate(whole: _Stack, start: Count) -> tuple[_Stack, State]:
        inside = (index >= start) & (index < start + panel)
        rows, columns = (lax.dynamic_slice_in_dim(whole, start, panel, axis) for axis in (1, 2))
        corner = lax.dynamic_slice_in_dim(rows, start, panel, 2)
        inverse, pivots = invert(jnp.moveaxis(corner, 0, -1))
        unit = index[None] == start + jnp.arange(panel)[:, None]
        rows = jnp.moveaxis(inverse, -1, 0) @ jnp.where(inside, unit, rows)
        rest = jnp.where(inside, 0, whole) - columns @ rows
        return lax.dynamic_update_slice_in_dim(rest, rows, start, 1), pivots

    with jax.default_matmul_precision("highest"):
        inverse, pivots = lax.scan(eliminate, whole, index[::panel])
    return jnp.moveaxis(inverse[:, :size, :size], 0, -1), pivots.reshape(len(index), -1)[:size]


def zero_if_not_finite(values: Elements) -> Elements:
    """Return the values with 0 for each NaN or infinity, so that 0 times them is still 0."""
    return jnp.where(jnp.isfinite(values), values, 0)
