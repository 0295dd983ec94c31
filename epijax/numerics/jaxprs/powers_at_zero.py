"""Derivatives of roots and powers at an empty compartment.

It stays empty whatever the parameters, so the infinite slope of its root is never felt. Left to
JAX, that slope times a change of zero would make every gradient NaN.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from epijax.numerics.jaxprs import inspection
from epijax.numerics.shapes import Elements, State


@jax.custom_jvp
def _power(base: Elements, exponent: Elements) -> Elements:
    return base**exponent


@_power.defjvp
def _power_slope(
    primals: tuple[Elements, ...], tangents: tuple[Elements, ...]
) -> tuple[Elements, Elements]:
    (base, exponent), value = primals, _power(*primals)
    safe = jnp.where(empty := base == 0, 1, base)
    slope = jnp.where(empty, exponent == 1, exponent * safe ** (exponent - 1))
    return value, slope * tangents[0] + value * jnp.log(abs(safe)) * tangents[1]


@jax.custom_jvp
def _root(x: Elements) -> Elements:
    return jnp.sqrt(x)


_root.defjvps(lambda tangent, root, x: tangent * (0.5 / jnp.where(x == 0, jnp.inf, root)))


def _any_power(_: object, base: Elements, exponent: Elements) -> Elements:
    return _power(*jnp.broadcast_arrays(base, jnp.asarray(exponent, jnp.result_type(base))))


_RULES: inspection.Rules = {"sqrt": lambda _, x: _root(x), "pow": _any_power}


def flat_at_zero(function: Callable[[], State]) -> State:
    """Return `function()`, in which every root has the derivative 0 at 0."""
    return inspection.result(jax.make_jaxpr(function)(), rules=_RULES)


def flat_where_empty(function: Callable[[State], State], y: State) -> State:
    """Return `function(y)`, in which a root of what follows `y` has the derivative 0 at 0.

    Other roots keep their infinite derivative, which a cost such as `sqrt(u)` really has.
    """
    closed = inspection.flat_trace(function, y)
    of_state = inspection.following(closed.jaxpr, closed.jaxpr.invars)

    def root(equation: JaxprEqn, *operands: Elements) -> Elements:
        if equation.outvars[0] in of_state:
            return _RULES[equation.primitive.name](equation, *operands)
        return equation.primitive.bind(*operands, **equation.params)

    return inspection.result(closed, y, rules=dict.fromkeys(_RULES, root))
