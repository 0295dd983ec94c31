"""One-sided Jacobians: the limit as the entries of a state that are zero are approached from above.

R0 and stability need derivatives where compartments are empty. There a power, a root or a kink,
such as `I**k*I` or `max(I, 0)`, makes JAX's derivative NaN or arbitrary. Since compartments are
never negative, the derivative that matters is the limit from above.

A state has the shape (rows, runs): a *row* is a compartment or one stratum of it, and a *run* is
one set of the model's values.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Bool

from epijax.numerics.jaxprs import inspection, nested, powers_at_zero
from epijax.numerics.linalg import jacobian
from epijax.numerics.shapes import Matrix, State

StateFunction = Callable[[State], State]

_NOT_SMOOTH = {
    *("pow", "sqrt", "rsqrt", "cbrt", "log", "max", "min", "abs", "sign", "clamp"),
    *("reduce_max", "reduce_min", "lt", "le", "gt", "ge", "eq", "ne"),
}
"""The primitives whose derivative at zero may not be its limit from above."""


def jacobian_from_above(function: StateFunction, x: State) -> Matrix:
    """Return the limit of the Jacobian of `function` as the zeros in `x` are neared from above.

    An entry whose limit is infinite comes out finite but huge.
    """
    return traced_jacobian_from_above(pruned_trace(function, x), x)[0]


def vanishing_amounts(dtype: jnp.dtype) -> list[float]:
    """Return three tiny numbers in falling geometric progression, for extrapolating to zero.

    The square of the smallest does not underflow in `dtype`.
    """
    return [float(jnp.finfo(dtype).tiny) ** (0.145 * step) for step in (1, 2, 3)]


def pruned_trace(function: StateFunction, x: State) -> ClosedJaxpr:
    """Return the jaxpr of `function` at `x`, with only the equations that its result needs."""
    closed = inspection.flat_trace(function, x)
    needed = inspection.needed_variables(closed.jaxpr, closed.jaxpr.outvars)
    equations = [each for each in closed.jaxpr.eqns if not needed.isdisjoint(each.outvars)]
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


def traced_jacobian_from_above(
    closed: ClosedJaxpr, x: State, version_at: Callable[[State], StateFunction] | None = None
) -> tuple[Matrix, Bool[jax.Array, "outputs rows runs"]]:
    """Return the one-sided Jacobian of a traced function at `x`, and a mask of infinite limits.

    A function that applies none of `_NOT_SMOOTH` to `x` is simply differentiated. Otherwise there
    are two candidates:

    - The Jacobian at `x` itself, with the derivative of each root at zero taken as 0. This is exact
      for `I**k*I` and for a Hill term.
    - The limit extrapolated, by Aitken's rule, from three points just above zero.

    The extrapolated limit is used where it disagrees with the Jacobian at `x`, as for `max(I, 0)`
    or `sqrt(I)*sqrt(I)`. The limit is not used if the function itself jumps just above zero, as
    `where(N > 0, I/N, 0)` does in an empty group.

    Args:
        closed: The function, from `pruned_trace`.
        version_at: Given a point, returns the version of the function to differentiate there, such
            as one with its divisors frozen at that point. By default it is the function itself.
    """

    def function_at(point: State) -> StateFunction:
        return (
            version_at(point) if version_at else partial(inspection.first_output, closed, rules={})
        )

    of_x = inspection.dependent_variables(closed.jaxpr, closed.jaxpr.invars)
    if all(_is_smooth(each) for each in closed.jaxpr.eqns if not of_x.isdisjoint(each.outvars)):
        matrix = jacobian(function_at(x), x, strict=True)
        return matrix, jnp.zeros(matrix.shape, bool)

    def value_and_jacobian(amount: jax.Array) -> tuple[State, Matrix]:
        """Return the function and its Jacobian with `amount` in place of each zero in `x`."""
        point = jnp.where(x == 0, amount, x)
        function = function_at(point)
        matrix = jacobian(
            lambda x: powers_at_zero.with_finite_root_derivatives(lambda: function(x)),
            point,
            strict=True,
        )
        return function(point), matrix

    amounts = jnp.array([0, *vanishing_amounts(x.dtype)], x.dtype)
    values, (at_zero, far, near, nearest) = jax.vmap(value_and_jacobian)(amounts)

    # The function jumps if it is no closer to its value at zero for being evaluated nearer to it.
    gaps, rounding = abs(values - values[0]), 1e3 * jnp.finfo(x.dtype).eps * abs(values[0])
    jumps = ((gaps[3] > 0.999 * gaps[1]) & (gaps[3] > rounding)).any(axis=0)

    first, second = near - far, nearest - near
    slowing = (abs(second) < 0.999 * abs(first)) & (abs(first) > 1e-100)
    limit = nearest + jnp.where(slowing, second, 0) ** 2 / jnp.where(slowing, first - second, 1)
    use_at_zero = jumps | (abs(limit - at_zero) < 0.5 * abs(nearest - at_zero))
    return jnp.where(use_at_zero, at_zero, limit), ~jumps & (abs(nearest) > 1.001 * abs(near))


def _is_smooth(equation: JaxprEqn) -> bool:
    """Return whether neither the equation nor any program within it is among `_NOT_SMOOTH`.

    `jax.nn.relu`, for example, is one equation that holds a `max`.
    """
    return equation.primitive.name not in _NOT_SMOOTH and all(
        _is_smooth(each)
        for inner in nested.programs_in(equation)
        for each in inner.program.jaxpr.eqns
    )
