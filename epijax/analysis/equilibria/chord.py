"""The steps of a scan for equilibria in a large model, by the chord method.

A scan (`scan.py`) *pins* some infected rows of the state: it holds their total fixed, and finds
where all other rows come to rest. It repeats that at about a hundred totals, whose logarithms are
the *levels*. With Newton's method, each level takes several inversions of the Jacobian, whose cost
is the cube of the number of rows.

The *chord method* is Newton's with an old Jacobian. It converges only linearly, but a step costs
just a product with the stored inverse. The Jacobian changes slowly along a scan, and hardly at all
while infection is rare, so one inverse serves many totals. The inverse is renewed when the
iteration stops converging. If the new inverse fails too, Newton's method takes over for that total.

A state has the shape (rows, runs): a *row* is a compartment or one stratum of it, and a *run* is
one set of the model's values. The *growth rate* is the rate per head at which the pinned total
would change if it were let go.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from epijax.analysis.equilibria.pinned import PerPin, PinnedState, PinnedSystem
from epijax.analysis.steady_state import (
    EMPTY,
    RateFunction,
    rate_scale,
    without_absent_rows,
)
from epijax.numerics.linalg import identity_like, invert, jacobian, multiply_large, select_runs
from epijax.numerics.shapes import Count, Flag, Mask, Matrix, PerRun, State

# Tolerances on a row's net rate, relative to the flows through the row. The iteration stops at
# `_ROUNDING`. If it stalls earlier, its result is still accepted up to `_ACCEPTED`.
_ROUNDING, _ACCEPTED = 2e-16, 1e-13
_SLOWEST_CONTRACTION = 0.8  # A step that leaves a larger fraction of the residual has stalled.
_MOST_STEPS = 80  # Of one iteration. By then they have cost about as much as an inversion.


class Linearisation(NamedTuple):
    """What is kept of the Jacobian J of the pinned system's rates, from some earlier state.

    Attributes:
        inverse: The inverse of -J, or NaN if J is of no use.
        magnitudes: `abs(J)`, which times a state gives the size of the flows through each row.
        growth_rounding: The size below which the growth rate is lost in rounding.
    """

    inverse: Matrix
    magnitudes: Matrix
    growth_rounding: PerPin

    @classmethod
    def unknown(cls, y: State) -> Self:
        """Return a placeholder of NaNs, with which no iteration converges, so it gets renewed."""
        matrix = jnp.full((len(y), *y.shape), jnp.nan, y.dtype)
        return cls(matrix, matrix, jnp.zeros_like(y[:1]))

    @classmethod
    def at_state(cls, pinned: PinnedSystem, sizes: PerPin, y: State) -> Self:
        """Return the linearisation at `y`, with the pinned totals held at `sizes`."""
        rates = partial(pinned.rates, sizes)
        matrix = without_absent_rows(jacobian(rates, y), y, rates(y))
        inverse, pivots = invert(1e-12 * rate_scale(matrix) * identity_like(y) - matrix)
        # A negative determinant means a growing mode, so that `y` is near no state of rest.
        inverse = jnp.where(jnp.sign(pivots).prod(axis=0) > 0, inverse, jnp.nan)
        return cls(
            inverse, abs(matrix), pinned.growth_rounding(pinned.growth_gradients(sizes, y), y)
        )


class _Attempt(NamedTuple):
    """A state of rest by the chord method, the linearisation used, and how many were tried."""

    state: PinnedState
    linearisation: Linearisation
    tries: Count


def state_by_chords(
    pinned: PinnedSystem,
    level: PerPin,
    guess: State,
    active: Mask,
    linearisation: Linearisation,
    *,
    max_steps: int,
) -> tuple[PinnedState, Linearisation]:
    """Return the state of rest with one pin at `level`, and the linearisation to use next time.

    The state is that of `pinned.state_at(..., near=True)`, to within rounding.

    Args:
        level: The logarithm of the pinned total.
        guess: A state that is close to the answer.
        active: The runs to search.
        linearisation: The one that the last call returned, or `Linearisation.unknown`.
        max_steps: The most steps of Newton's method, if the chord method fails.
    """
    sizes = jnp.exp(level)
    guess = pinned.with_totals(sizes, guess)

    def has_failed(state: PinnedState) -> Flag:
        return (active & ~state.settled).any()

    def attempt(last: _Attempt) -> _Attempt:
        """Try the old linearisation at first, and then a new one."""
        current = lax.cond(
            last.tries == 0,
            lambda: last.linearisation,
            lambda: Linearisation.at_state(pinned, sizes, guess),
        )
        return _Attempt(
            _solve_state(pinned, level, guess, active, current), current, last.tries + 1
        )

    shapes = jax.eval_shape(lambda: _solve_state(pinned, level, guess, active, linearisation))
    unsettled = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    state, linearisation, _ = lax.while_loop(
        lambda last: has_failed(last.state) & (last.tries < 2),
        attempt,
        _Attempt(unsettled, linearisation, jnp.int32(0)),
    )

    def by_newton() -> PinnedState:
        newton = pinned.state_at(
            level, guess, active & ~state.settled, near=True, max_steps=max_steps
        )
        return select_runs(state.settled, state, newton)

    return lax.cond(has_failed(state), by_newton, lambda: state), linearisation


def _solve_state(
    pinned: PinnedSystem, level: PerPin, guess: State, active: Mask, linearisation: Linearisation
) -> PinnedState:
    """Return the state of rest and its derivatives, all by iterating with one linearisation.

    The tangent t, the derivative of the state in the level, solves J t + d(rates)/d(level) = 0 with
    the true Jacobian J, which is only ever applied to vectors. A run is `settled` if both
    iterations converged.
    """
    sizes = jnp.exp(level)
    rates = partial(pinned.rates, sizes)
    flows = multiply_large(linearisation.magnitudes, abs(guess) + EMPTY * pinned.scale)
    iterate = partial(_chord_iteration, inverse=linearisation.inverse, flows=flows)
    y, at_rest = iterate(rates, guess, active)

    forcing = pinned.level_forcing(sizes, y)[0]
    tangent, converged = iterate(
        lambda tangent: jax.jvp(rates, (y,), (tangent,))[1] + forcing, jnp.zeros_like(y), at_rest
    )
    free_rates, free_tangent = jax.jvp(pinned.system.rates, (y,), (tangent,))
    growth = pinned.totals(free_rates) / sizes
    derivative = pinned.totals(free_tangent) / sizes - growth
    sign = jnp.where(abs(growth) > linearisation.growth_rounding, jnp.sign(growth), 0)
    return PinnedState(level, y, tangent[None], growth, derivative[None], sign, converged)


class _Iteration(NamedTuple):
    """The chord method under way. `error` is the largest residual relative to its row's flows."""

    x: State
    residual: State
    error: PerRun
    running: Mask
    steps: Count


def _chord_iteration(
    function: RateFunction, start: State, active: Mask, *, inverse: Matrix, flows: State
) -> tuple[State, Mask]:
    """Return a root of `function` by x += inverse @ function(x), and the runs that converged.

    Each run goes on for as long as its residual keeps shrinking, and so usually until that is mere
    rounding error.

    Args:
        inverse: An approximation to the inverse of minus the function's Jacobian.
        flows: For each row, the size of the terms that the function adds up.
    """

    def relative(residual: State) -> PerRun:
        return jnp.where(residual == 0, 0, abs(residual) / flows).max(axis=0)

    def step(now: _Iteration) -> _Iteration:
        x = now.x + multiply_large(inverse, now.residual)
        residual = function(x)
        error = relative(residual)
        # The first steps may pass an error on from one row to another before they reduce it.
        shrinking = jnp.where(
            now.steps < 2, jnp.isfinite(error), error < _SLOWEST_CONTRACTION * now.error
        )
        taken = now.running & shrinking
        x, residual, error = select_runs(
            taken, (x, residual, error), (now.x, now.residual, now.error)
        )
        return _Iteration(x, residual, error, taken & (error > _ROUNDING), now.steps + 1)

    residual = function(start)
    first = _Iteration(start, residual, relative(residual), active, jnp.int32(0))
    last = lax.while_loop(lambda now: now.running.any() & (now.steps < _MOST_STEPS), step, first)
    return last.x, active & (last.error <= _ACCEPTED)
