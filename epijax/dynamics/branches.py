"""Keeps the branch that is not taken out of derivatives.

In `where(N > 0, I/N, 0)`, the division is computed for an empty group too. Its result is thrown
away, but reverse-mode differentiation multiplies a cotangent of zero by the division's infinite
partial derivative, and the NaN reaches every parameter. The same goes for `min(1, doses/S)`, and
for picking one label of an array. The cure works on the traced program, so it holds however a
branch is spelt, and for a Python field.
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

# JAX's primitives.
_EXTREMES = {"min", "max", "clamp"}
_DISCARDING = {"select_n", "slice", "dynamic_slice", "gather", *_EXTREMES}
_NONLINEAR = {
    *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "atanh"),
}


def guard(function: Callable[[], Tree], *, discarded_later: bool = False) -> Tree:
    """Return `function()`, with no derivative through a singularity in what may be discarded.

    Args:
        discarded_later: Whether the caller may discard the results themselves.
    """
    structures = []

    def leaves() -> list[Array]:
        found, structure = jax.tree.flatten(function())
        structures.append(structure)
        return found

    closed = inspection.flat_trace(leaves)
    jaxpr = closed.jaxpr
    choices = [equation for equation in jaxpr.eqns if equation.primitive.name in _DISCARDING]
    # A selection's first operand is its condition.
    branches = [var for e in choices for var in e.invars[e.primitive.name == "select_n" :]]
    exposed = inspection.needed(jaxpr, [*branches, *(jaxpr.outvars if discarded_later else ())])

    def nonlinear(equation: JaxprEqn, *operands: Array) -> Array:
        operation = partial(equation.primitive.bind, **equation.params)
        if equation.outvars[0] not in exposed:
            return operation(*operands)
        return operation(*_masked(equation, operands, partial(_partial, operation, operands)))

    def extreme(equation: JaxprEqn, *operands: Array) -> Array:
        return equation.primitive.bind(*_masked(equation, operands, operands.__getitem__))

    rules = dict.fromkeys(_NONLINEAR, nonlinear) | dict.fromkeys(_EXTREMES, extreme)
    read = inspection.interpret(closed, rules=rules)
    return jax.tree.unflatten(structures[0], [read(var) for var in jaxpr.outvars])


def _masked(
    equation: JaxprEqn, operands: tuple[Array, ...], witness: Callable[[int], Array]
) -> list[Array]:
    """Return the operands, each without its derivative where its `witness` is not finite."""

    def masked(index: int, operand: Array) -> Array:
        is_constant = isinstance(equation.invars[index], Literal)
        if is_constant or not jnp.issubdtype(jnp.result_type(operand), jnp.floating):
            return operand
        return jnp.where(jnp.isfinite(witness(index)), operand, lax.stop_gradient(operand))

    return [masked(index, operand) for index, operand in enumerate(operands)]


def _partial(operation: Callable[..., Array], operands: tuple[Array, ...], index: int) -> Array:
    """Return the partial derivative of an elementwise operation in one of its operands."""
    at = lax.stop_gradient(operands)

    def along(operand: Array) -> Array:
        return operation(*at[:index], operand, *at[index + 1 :])

    return jax.jvp(along, (at[index],), (jnp.ones_like(at[index]),))[1]
