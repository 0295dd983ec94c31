"""Evaluating formulas with JAX, with the operations that need care there.

The operations have the signatures of those in `expressions/operations.py`, whose first argument is
the array module. A value has an axis for each stratum, and a last axis of runs.
"""

from collections.abc import Mapping
from types import ModuleType

import jax.numpy as jnp
from jax import lax

from epijax.expressions import operations
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Value
from epijax.numerics.shapes import Quantity


def matmul(xp: ModuleType, matrix: Quantity, vector: Quantity, axis: int) -> Quantity:
    """Return `matrix @ vector`. The matrix has its columns along `axis`, and its rows before.

    If all runs and all other strata share the matrix, it is one product of two matrices.
    """
    rows, columns = matrix.shape[axis - 1 : axis + 1]
    if matrix.size > rows * columns:
        return operations.matmul(xp, matrix, vector, axis)
    vectors = jnp.moveaxis(vector.squeeze(axis - 1), axis - 1, 0)
    products = jnp.dot(
        matrix.reshape(rows, columns), vectors.reshape(columns, -1), precision="highest"
    )
    return jnp.moveaxis(products.reshape(rows, *vectors.shape[1:]), 0, axis - 1)


def frozen(xp: ModuleType, value: Quantity) -> Quantity:
    """Return the value, with no derivative passing through it."""
    return lax.stop_gradient(value)


OPERATIONS: operations.Operations = {**operations.OPERATIONS, "matmul": matmul, "frozen": frozen}


def evaluate_formula(formula: Formula, scope: Mapping[str, Value]) -> Quantity:
    """Return a formula's value, computed with JAX from the values of names in `scope`."""
    return formula.evaluate(scope, jnp, OPERATIONS)
