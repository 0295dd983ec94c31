"""Formulas under JAX, with the operations that need care there."""

from collections.abc import Mapping
from types import ModuleType

import jax.numpy as jnp
from jax import lax

from epijax.expressions import operations
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Value
from epijax.numerics.shapes import Quantity


def matmul(xp: ModuleType, matrix: Quantity, vector: Quantity, axis: int) -> Quantity:
    """A matrix that the runs and the other strata share makes one product of two matrices."""
    rows, columns = matrix.shape[axis - 1 : axis + 1]
    if matrix.size > rows * columns:
        return operations.matmul(xp, matrix, vector, axis)
    vectors = jnp.moveaxis(vector.squeeze(axis - 1), axis - 1, 0)
    products = jnp.dot(
        matrix.reshape(rows, columns), vectors.reshape(columns, -1), precision="highest"
    )
    return jnp.moveaxis(products.reshape(rows, *vectors.shape[1:]), 0, axis - 1)


def frozen(xp: ModuleType, value: Quantity) -> Quantity:
    return lax.stop_gradient(value)


OPERATIONS: operations.Operations = {**operations.OPERATIONS, "matmul": matmul, "frozen": frozen}


def evaluate_formula(formula: Formula, scope: Mapping[str, Value]) -> Quantity:
    return formula.evaluate(scope, jnp, OPERATIONS)
