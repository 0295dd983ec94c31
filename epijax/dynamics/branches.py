"""Keeps the branch that is not taken out of derivatives.

In `where(N > 0, I/N, 0)`, the division is computed for an empty group too. Its result is thrown
away, but reverse-mode differentiation multiplies a cotangent of zero by the division's infinite
partial derivative, and the NaN reaches every parameter. The same goes for `min(1, doses/S)`, and
for indexing an array, which discards the other entries. The cure works on the traced program, so it
holds however a branch is written, in a formula or in a Python function. `Block` in `block.py`
applies it where a solve is differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from epijax.numerics.jaxprs import inspection

Tree = TypeVar("Tree")

# JAX's primitives that may drop an operand or a part of one.
_EXTREMES = {"min", "max", "clamp"}
_DISCARDING = {"select_n", "slice", "dynamic_slice", "gather", *_EXTREMES}
# JAX's elementwise primitives whose partial derivatives may be infinite or NaN.
_NONLINEAR = {
    *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "atanh"),
}


def guard(function: Callable[[], Tree], *, discarded_later: bool = False) -> Tree:
    """Return `function()`, such that values that it may discard cannot make its derivative NaN.

    The function is traced, and its jaxpr is interpreted. In each nonlinear operation that feeds a
    branch, an operand gets `stop_gradient` wherever its partial derivative is not finite. No value
    changes.

    Args:
        discarded_later: Whether the caller may discard the results themselves.
    """
    structures = []

    def leaves() -> list[Array]:
        """Return the function's result flattened, and record its tree structure."""
        found, structure = jax.tree.flatten(function())
        structures.append(structure)
        return found

    closed = inspection.flat_trace(leaves)
    jaxpr = closed.jaxpr
    choices = [equation for equation in jaxpr.eqns if equation.primitive.name in _DISCARDING]
    # A selection's first operand is its condition.
    branches = [var for e in choices for var in e.invars[e.primitive.name == "select_n" :]]
    discardable = inspection.needed_variables(
        jaxpr, [*branches, *(jaxpr.outvars if discarded_later else ())]
    )

    def nonlinear(equation: JaxprEqn, *operands: Array) -> Array:
        """Apply a primitive. If its result may be discarded, stop gradients at singularities."""
        operation = partial(equation.primitive.bind, **equation.params)
        if equation.outvars[0] not in discardable:
            return operation(*operands)
        derivative = partial(_partial_derivative, operation, operands)
        return operation(*_cut_off(equation, operands, derivative))

    def extreme(equation: JaxprEqn, *operands: Array) -> Array:
        """Apply min, max or clamp, with no gradient for an operand that is not finite."""
        return equation.primitive.bind(*_cut_off(equation, operands, operands.__getitem__))

    rules = dict.fromkeys(_NONLINEAR, nonlinear) | dict.fromkeys(_EXTREMES, extreme)
    read = inspection.interpret(closed, rules=rules)
    return jax.tree.unflatten(structures[0], [read(var) for var in jaxpr.outvars])


def _cut_off(
    equation: JaxprEqn, operands: tuple[Array, ...], must_be_finite: Callable[[int], Array]
) -> list[Array]:
    """Return the operands, with `stop_gradient` on the entries that would give a NaN derivative.

    Args:
        must_be_finite: From an operand's index to the array to test. The operand keeps its gradient
            only where that array is finite.
    """

    def cut_off(index: int, operand: Array) -> Array:
        is_constant = isinstance(equation.invars[index], Literal)
        if is_constant or not jnp.issubdtype(jnp.result_type(operand), jnp.floating):
            return operand
        return jnp.where(jnp.isfinite(must_be_finite(index)), operand, lax.stop_gradient(operand))

    return [cut_off(index, operand) for index, operand in enumerate(operands)]


def _partial_derivative(
    operation: Callable[..., Array], operands: tuple[Array, ...], index: int
) -> Array:
    """Return the partial derivative of an elementwise operation in one of its operands."""
    point = lax.stop_gradient(operands)

    def along(operand: Array) -> Array:
        return operation(*point[:index], operand, *point[index + 1 :])

    return jax.jvp(along, (point[index],), (jnp.ones_like(point[index]),))[1]
