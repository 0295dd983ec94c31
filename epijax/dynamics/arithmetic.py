"""Evaluating formulas with JAX, with the operations that need care there.

The operations have the signatures of those in `expressions/operations.py`, whose first argument is
the array module. A `Formula` is parsed arithmetic. A value has an axis for each of its strata, such
as age, and a last axis of runs (solves with different values).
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
    """Return `matrix @ vector`, such as a contact matrix times the infected by age.

    Both have the matrix's columns along `axis`. The axis before it has the matrix's rows, and has
    length 1 in `vector`. If all runs and all other strata share the matrix, one `jnp.dot` does the
    work. Otherwise the product is broadcast and summed.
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
