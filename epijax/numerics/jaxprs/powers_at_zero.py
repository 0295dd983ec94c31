"""Finite derivatives for roots and powers of an empty compartment.

The derivative of `sqrt(I)` is infinite at I = 0. A compartment that is empty whatever the
parameters has a tangent of zero, and JAX would multiply the two and make every gradient NaN. The
functions here trace a computation and evaluate it again with that derivative taken as 0. A *root*
here is `sqrt` or a power with a real exponent, such as `I**0.5`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from epijax.numerics.jaxprs import inspection
from epijax.numerics.shapes import Elements, State


@jax.custom_jvp
def _power(base: Elements, exponent: Elements) -> Elements:
    """Return `base**exponent`, whose derivative in a base of 0 is 0, or 1 for an exponent of 1."""
    return base**exponent


@_power.defjvp
def _power_jvp(
    primals: tuple[Elements, ...], tangents: tuple[Elements, ...]
) -> tuple[Elements, Elements]:
    """Return the power and its tangent, with no infinity or NaN from a base of 0."""
    (base, exponent), value = primals, _power(*primals)
    empty = base == 0
    safe = jnp.where(empty, 1, base)
    derivative = jnp.where(empty, exponent == 1, exponent * safe ** (exponent - 1))
    return value, derivative * tangents[0] + value * jnp.log(abs(safe)) * tangents[1]


@jax.custom_jvp
def _root(x: Elements) -> Elements:
    """Return `sqrt(x)`, whose derivative at 0 is 0."""
    return jnp.sqrt(x)


_root.defjvps(lambda tangent, root, x: tangent * (0.5 / jnp.where(x == 0, jnp.inf, root)))


def _power_rule(_: object, base: Elements, exponent: Elements) -> Elements:
    """Return `_power` of operands of any shape and dtype, in place of the primitive `pow`."""
    return _power(*jnp.broadcast_arrays(base, jnp.asarray(exponent, jnp.result_type(base))))


_RULES: inspection.Rules = {"sqrt": lambda _, x: _root(x), "pow": _power_rule}


def with_finite_root_derivatives(function: Callable[[], State]) -> State:
    """Return `function()`, in which every root has the derivative 0 at 0."""
    return inspection.first_output(jax.make_jaxpr(function)(), rules=_RULES)


def with_finite_root_derivatives_in_state(function: Callable[[State], State], y: State) -> State:
    """Return `function(y)`, in which a root that depends on `y` has the derivative 0 at 0.

    Other roots keep their infinite derivative, which a cost such as `sqrt(u)` really has.
    """
    closed = inspection.flat_trace(function, y)
    of_state = inspection.dependent_variables(closed.jaxpr, closed.jaxpr.invars)

    def rule(equation: JaxprEqn, *operands: Elements) -> Elements:
        if equation.outvars[0] in of_state:
            return _RULES[equation.primitive.name](equation, *operands)
        return equation.primitive.bind(*operands, **equation.params)

    return inspection.first_output(closed, y, rules=dict.fromkeys(_RULES, rule))
