"""The next-generation matrix and its spectral radius (van den Driessche and Watmough 2002)."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Bool

from epijax.dynamics.equations import Equations
from epijax.dynamics.flow_rates import Transfers
from epijax.dynamics.python_field import TracedField
from epijax.numerics.jaxprs import inspection, powers_at_zero
from epijax.numerics.jaxprs.divisors import Function, holding_divisors
from epijax.numerics.linalg import identity, invert, jacobian, population, product
from epijax.numerics.shapes import Matrix, PerRun, Quantity, State

_MOST_SQUARINGS = 56
_TRIAL = 1e-3  # Of the population.
_UNEVEN = {"pow", "sqrt", "rsqrt", "log", "max", "min", "abs", "sign", "lt", "le", "gt", "ge"}
"""The operations whose derivative at zero may not be its limit from above."""


def generations(
    equations: Equations,
    known: Mapping[str, Quantity],
    y: State,
    infected: Sequence[str],
    *,
    hold_divisors: bool,
) -> tuple[Matrix, Matrix]:
    """F and V at `y`: new infections and all other movement, linearised among the infected.

    An entry of F is infinite where new infections have no finite slope, as `sqrt(I)` at 0.

    Args:
        known: The values at that moment, as `Block.scope` gives them.
        infected: The infected compartments, in the model's order.
    """
    system, x = equations.system, y[np.array(equations.system.rows_of(infected))]
    arrivals = new_cases(equations)
    ends = np.cumsum([len(system.rows_of([name])) for name in infected])

    def flows(x: State) -> State:
        scope = dict(known)
        for name, rows in zip(infected, jnp.split(x, ends[:-1]), strict=True):
            scope[name] = rows.reshape(*system.shape(name), -1)
        scope = equations.complete(scope, [*arrivals.names, *equations.field.names])
        new, net = (
            equations.stack([(own.get(c, 0.0), system.shape(c)) for c in infected], x.shape[-1])
            for own in (arrivals(scope), equations.field(scope))
        )
        return jnp.concatenate([new, new - net])

    closed = _traced(flows, x)
    if hold_divisors:
        trial = jnp.maximum(lax.stop_gradient(x), _TRIAL * population(y) / len(x))
        matrix, steep = _jacobian_from_above(closed, holding_divisors(closed, trial), x)
    else:
        matrix, steep = _jacobian_from_above(closed, lambda _: _function(closed), x)
    return jnp.where(steep, jnp.inf, matrix)[: len(x)], matrix[len(x) :]


def new_cases(equations: Equations) -> TracedField | Transfers:
    """The new infections, without what a flow takes from its source."""
    assert equations.infections is not None
    if not isinstance(equations.infections, Transfers):
        return equations.infections
    return Transfers([flow.without_source() for flow in equations.system.infections])


def jacobian_from_above(function: Function, x: State) -> Matrix:
    """The limit of the Jacobian as the empty rows of `x` fall to zero. If infinite, it is vast."""
    closed = _traced(function, x)
    return _jacobian_from_above(closed, lambda _: _function(closed), x)[0]


def traces(dtype: jnp.dtype) -> list[float]:
    """Three amounts that near zero by equal factors. The square of the least is still a number."""
    return [float(jnp.finfo(dtype).tiny) ** (0.145 * step) for step in (1, 2, 3)]


def _traced(function: Function, x: State) -> ClosedJaxpr:
    """With only the equations that its result needs."""
    closed = inspection.flat_trace(function, x)
    needed = inspection.needed(closed.jaxpr, closed.jaxpr.outvars)
    equations = [own for own in closed.jaxpr.eqns if not needed.isdisjoint(own.outvars)]
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


def _function(closed: ClosedJaxpr) -> Function:
    return partial(inspection.result, closed, rules={})


def _jacobian_from_above(
    closed: ClosedJaxpr, around: Callable[[State], Function], x: State
) -> tuple[Matrix, Bool[jax.Array, "rows columns runs"]]:
    """The limit of the Jacobian of `around(x)`, a form of `closed`, and where that is infinite.

    It is taken at zero with every root flat, which is exact for `I**k*I` and for a Hill term. It
    is also extrapolated from three traces above zero, by Aitken's rule. That stands wherever it
    leads elsewhere, as for `max(I, 0)` or `sqrt(I)*sqrt(I)`, unless the function itself jumps
    above zero, as `where(N > 0, I/N, 0)` does in an empty group.
    """
    moving = inspection.following(closed.jaxpr, closed.jaxpr.invars)
    if not any(e.primitive.name in _UNEVEN and e.outvars[0] in moving for e in closed.jaxpr.eqns):
        matrix = jacobian(around(x), x, strict=True)
        return matrix, jnp.zeros(matrix.shape, bool)

    def at(trace: jax.Array) -> tuple[State, Matrix]:
        point = jnp.where(x == 0, trace, x)
        function = around(point)
        matrix = jacobian(
            lambda x: powers_at_zero.flat_at_zero(lambda: function(x)), point, strict=True
        )
        return function(point), matrix

    values, (flat, far, near, nearest) = jax.vmap(at)(jnp.array([0, *traces(x.dtype)], x.dtype))
    gaps, rounding = abs(values - values[0]), 1e3 * jnp.finfo(x.dtype).eps * abs(values[0])
    jumps = ((gaps[3] > 0.999 * gaps[1]) & (gaps[3] > rounding)).any(axis=0)
    first, second = near - far, nearest - near
    slowing = (abs(second) < 0.999 * abs(first)) & (abs(first) > 1e-100)
    limit = nearest + jnp.where(slowing, second, 0) ** 2 / jnp.where(slowing, first - second, 1)
    is_flat = jumps | (abs(limit - flat) < 0.5 * abs(nearest - flat))
    return jnp.where(is_flat, flat, limit), ~jumps & (abs(nearest) > 1.001 * abs(near))


def radius(new: Matrix, other: Matrix, entered: np.ndarray) -> PerRun:
    """The spectral radius of F V^-1, or NaN where infection would not end without new cases.

    `entered` marks those of the infected rows that new infections may enter.
    """
    inverse, pivots = invert(other)
    entries = np.flatnonzero(entered)
    found = _spectral_radius(product(new[entries], inverse[:, entries])) if len(entries) else 0.0
    return jnp.where((pivots > 0).all(axis=0) & jnp.isfinite(new).all(axis=(0, 1)), found, jnp.nan)


def effective(equations: Equations, known: Mapping[str, Quantity], y: State) -> PerRun:
    """Rt: the spectral radius at the state `y`, with the divisors held."""
    system = equations.system
    infected = [name for name in system.rows if name in system.model.infected]
    entered = np.isin(system.rows_of(infected), system.rows_of(new_cases(equations).outputs))
    return radius(*generations(equations, known, y, infected, hold_divisors=True), entered)


def _spectral_radius(matrix: Matrix) -> PerRun:
    """tr(P K) / tr(P) for a high power P of K + c I, which is found by squaring.

    That is the mean of K's eigenvalues with all the weight on the largest, and has the right
    derivative with P held fixed. The shift keeps the cycle of a host-vector model from mattering.
    """
    if len(matrix) == 1:
        return abs(matrix[0, 0])

    def mean(power: Matrix, matrix: Matrix) -> PerRun:
        return (power * matrix.swapaxes(0, 1)).sum(axis=(0, 1)) / jnp.trace(power)

    def square(carry: tuple[Matrix, PerRun, PerRun, int]) -> tuple[Matrix, PerRun, PerRun, int]:
        power, _, last, count = carry
        power /= abs(power).max(axis=(0, 1))
        power = product(power, power)
        return power, last, mean(power, fixed), count + 1

    def unsettled(carry: tuple[Matrix, PerRun, PerRun, int]) -> jnp.ndarray:
        _, before, last, count = carry
        moving = abs(last - before) > 4 * float(jnp.finfo(last.dtype).eps) * abs(last)
        return (count < 4) | (moving.any() & (count < _MOST_SQUARINGS))

    fixed = lax.stop_gradient(matrix)
    size = abs(fixed).sum(axis=0).mean(axis=0)
    pairs = jnp.sqrt(abs(fixed * fixed.swapaxes(0, 1)).sum(axis=(0, 1)) / len(fixed))
    shift = jnp.where(pairs > 0, pairs, jnp.where(size > 0, size, 1)) / 2
    power = lax.while_loop(unsettled, square, (fixed + shift * identity(fixed), size, size, 0))[0]
    return mean(power, matrix)
