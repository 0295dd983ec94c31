"""The state at which a system y' = f(y) comes to rest, by pseudo-transient continuation.

The searches for the disease-free state and for endemic equilibria both use this file. A state has
the shape (rows, runs): a *row* is a compartment or one stratum of it, and a *run* is one set of the
model's values. Several runs are searched at once, and each stops when it is done.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from epijax.numerics.linalg import fastest_rate, identity_like, invert, jacobian, matvec
from epijax.numerics.shapes import Count, Mask, Matrix, PerRun, State

RateFunction = Callable[[State], State]
"""From a state to its rate of change."""

BALANCE = 1e-12
"""A row is at rest when its net rate is at most this fraction of the flows through it."""
EMPTY = 1e-30
"""The fraction of the population below which a row that is not growing counts as empty."""
UNBOUNDED = 1e12
"""The multiple of the population beyond which a row is taken to grow for ever."""


class SteadyState(NamedTuple):
    """Where a search ended, and in which runs that is a state of rest."""

    y: State
    settled: Mask


class _Continuation(NamedTuple):
    """A search under way.

    Attributes:
        rates: The rates at the start of the last step.
        step_size: The length in time of the next step.
        growth: The factor by which the step size grows after a step is accepted.
        running: The runs that have neither settled nor been given up.
    """

    y: State
    rates: State
    step_size: PerRun
    growth: PerRun
    settled: Mask
    running: Mask
    steps: Count


def rate_scale(matrix: Matrix) -> PerRun:
    """Return each run's fastest rate: a Jacobian's largest |diagonal entry|, or 1 if that is 0."""
    rate = fastest_rate(matrix)
    return jnp.where(rate > 0, rate, 1)


def without_absent_rows(matrix: Matrix, y: State, rates: State) -> Matrix:
    """Return a Jacobian with zeros in the rows that are empty in `y` and have no rate there.

    In an implicit step, an absent strain or group then stays absent, even if it could invade.
    """
    return jnp.where(((y == 0) & (rates == 0))[:, None], 0, matrix)


def find_steady_state(
    function: RateFunction,
    y: State,
    scale: PerRun,
    active: Mask,
    *,
    near: bool = False,
    max_steps: int = 300,
    bound: float = UNBOUNDED,
) -> SteadyState:
    """Return the state at which y' = function(y) comes to rest, starting from `y`.

    The system is followed with linearly implicit Euler steps, which grow until they are Newton's
    method. Unlike Newton's method alone, this keeps what the system conserves, and is not drawn to
    a state that the system grows away from. It cannot be differentiated.

    Args:
        scale: Each run's population.
        active: The runs to search. The others keep `y`, and are not settled.
        near: Whether `y` is close to the answer. If so the steps are long from the first, and the
            answer may be negative.
        bound: A run is given up when a row exceeds this multiple of `scale`.
    """

    def advance(search: _Continuation) -> _Continuation:
        """Try one implicit step of length h, and lengthen or shorten the next."""
        y, earlier_rates, h, growth, settled, running, steps = search
        rates = function(y)
        matrix = without_absent_rows(jacobian(function, y), y, rates)
        h = jnp.where(steps == 0, (1e12 if near else 1e3) / rate_scale(matrix), h)
        balanced = abs(rates) <= BALANCE * matvec(abs(matrix), abs(y))
        if not near:
            # Births and deaths that cancel leave rounding errors, and nothing in the Jacobian.
            balanced |= abs(rates) <= 1e-15 * rate_scale(matrix) * jnp.minimum(abs(y), scale)
            # A step longer than is needed would turn such errors into a change of the total.
            long_enough = (balanced | (abs(rates) <= 1e-4 * abs(earlier_rates))).all(axis=0)
            h = jnp.where(long_enough & (steps > 0), h / growth, h)
        inverse, pivots = invert(identity_like(y) / h - matrix)
        moved = y + matvec(inverse, rates)
        emptied = (abs(y) < EMPTY * scale) & (abs(moved) <= abs(y))
        done = (balanced | emptied).all(axis=0)
        # A negative determinant means that the step outran a growing mode.
        accepted = jnp.isfinite(moved).all(axis=0) & (jnp.sign(pivots).prod(axis=0) > 0)
        if not near:
            moved = jnp.where(balanced & (moved < 0) & (moved > -1e-14 * scale), 0, moved)
            accepted &= (moved >= -1e-9 * abs(y) - EMPTY * scale).all(axis=0)
        # A run that is done takes this last step only if it is a small refinement.
        small = (abs(moved - y) <= 1e-6 * abs(y) + EMPTY * scale).all(axis=0)
        y = jnp.where(running & accepted & (~done | small), jnp.where(emptied, 0, moved), y)
        return _Continuation(
            y=y,
            rates=rates,
            step_size=jnp.where(accepted, jnp.minimum(h * growth, 1e200), h / 8),
            growth=jnp.where(accepted, jnp.minimum(growth**2, 1e3), 1.5),
            settled=settled | (running & done),
            running=running
            & ~done
            & (abs(y).max(axis=0) < bound * scale)
            & jnp.isfinite(rates).all(axis=0),
            steps=steps + 1,
        )

    ones = jnp.ones_like(scale)
    start = _Continuation(y, y, ones, 1e3 * ones, jnp.zeros_like(active), active, jnp.int32(0))
    end = lax.while_loop(lambda s: s.running.any() & (s.steps < max_steps), advance, start)
    return SteadyState(end.y, end.settled)
