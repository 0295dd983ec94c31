"""Endemic equilibria by Newton's method, for where a scan (`scan.py`) cannot find them all.

An example is an equilibrium at which two strains coexist. `endemic.py` calls each of the two
solvers here from many starts. Both find unstable equilibria too, but neither can show that it has
found all.

A state has the shape (rows, runs): a *row* is a compartment or one stratum of it, and a *run* is
one set of the model's values. Only the `active` runs are searched. A `PinnedSystem` holds the
totals of some sets of infected rows, its *pins*, fixed while all other rows come to rest. A pin's
*level* is the logarithm of its total, and its *growth rate* is the rate per head at which the total
would change if it were let go.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.equilibria.pinned import PerPin, PinnedSystem
from epijax.analysis.equilibria.scan import LOWEST_LEVEL
from epijax.numerics.linalg import identity_like, jacobian, matvec, select_runs
from epijax.numerics.shapes import Count, Flag, Mask, Matrix, PerRun, State

_MOST_STEPS = 40
_CLOSE = 1e-10  # The relative size of a step at which the iteration has converged.
_MOST_FACTOR = 8  # The most by which one step may multiply or divide a total or a row.


class _Iterate(NamedTuple):
    """Newton's method under way. `level` is empty if nothing is pinned."""

    y: State
    level: PerPin
    running: Mask
    converged: Mask
    steps: Count


def newton_in_levels(pinned: PinnedSystem, level: PerPin, start: State, active: Mask) -> State:
    """Return the equilibrium that is reached from the given levels of infection, or else NaN.

    The unknowns are the pins' totals, and the equations say that the pins' growth rates are zero.
    All other rows are brought to rest at each step, at first from the state `start`.
    """
    used = pinned.pins.any(axis=1)

    def step(now: _Iterate) -> _Iterate:
        point = pinned.state_at(now.level, now.y, now.running, near=False, max_steps=60)
        matrix = jnp.where(used & used[:, None], point.growth_jacobian, identity_like(now.level))
        change = -_solve_with_pivoting(matrix, point.growth)
        converged = point.settled & ((abs(change) < _CLOSE) | (point.sign == 0)).all(axis=0)
        # The step is relative to each total, and is shortened to stay within `_MOST_FACTOR`.
        excess = jnp.maximum(change, -_MOST_FACTOR * change).max(axis=0) / (_MOST_FACTOR - 1)
        # Levels that have no state of rest are mostly too high.
        change = jnp.where(point.settled, jnp.log1p(change / jnp.maximum(excess, 1)), -1)
        level = now.level + jnp.where(used, change, 0)
        running = (
            now.running & ~converged & (level > jnp.log(LOWEST_LEVEL * pinned.scale)).all(axis=0)
        )
        y = select_runs(now.running & point.settled, point.y, now.y)
        return _Iterate(y, level, running, now.converged | converged, now.steps + 1)

    first = _Iterate(start, level, active, jnp.zeros_like(active), jnp.int32(0))
    last = lax.while_loop(_is_unfinished, step, first)
    return jnp.where(last.converged, jnp.maximum(last.y, 0), jnp.nan)


def newton_in_state(system: AutonomousSystem, y: State, scale: PerRun, active: Mask) -> State:
    """Return the equilibrium that is reached from the positive state `y`, or else NaN.

    The unknowns are all the rows, which are kept positive. For the infected rows that belong to a
    strain, the equation is that the rate per head is zero, so that the disease-free state is no
    solution. `scale` is each run's population.
    """
    structure = system.structure
    live, per_head = ~structure.counters[:, None], jnp.array(structure.strains).any(axis=0)[:, None]

    def regular_rates(y: State) -> State:
        """Return the rates plus a pull on conserved totals, whose Jacobian is non-singular."""
        return jnp.where(live, system.rates(y) + system.restoring_rates(y), 0)

    def step(now: _Iterate) -> _Iterate:
        y, rates, matrix = now.y, regular_rates(now.y), jacobian(regular_rates, now.y)
        balanced = abs(rates) <= 1e-13 * matvec(abs(matrix), y)
        # The Jacobian of rate / y, times y. A row that nothing depends on gets a unit diagonal.
        matrix -= identity_like(y) * jnp.where(per_head, rates / y, 1.0 * ~live)
        change = -_solve_with_pivoting(matrix, rates)
        still = abs(change) <= _CLOSE * y
        converged = now.running & ((balanced & still) | (y < LOWEST_LEVEL * scale) & ~per_head).all(
            axis=0
        )
        moved = jnp.clip(y + change, y / _MOST_FACTOR, y * _MOST_FACTOR)
        present = (jnp.where(per_head, moved, jnp.inf) > LOWEST_LEVEL * scale).all(axis=0)
        running = now.running & ~converged & present
        y = select_runs(running, moved, y)
        return _Iterate(y, now.level, running, now.converged | converged, now.steps + 1)

    first = _Iterate(y, y[:0], active, jnp.zeros_like(active), jnp.int32(0))
    last = lax.while_loop(_is_unfinished, step, first)
    return jnp.where(last.converged, jnp.where(last.y < LOWEST_LEVEL * scale, 0, last.y), jnp.nan)


def _is_unfinished(now: _Iterate) -> Flag:
    """Return whether any run is still iterating, with steps left."""
    return now.running.any() & (now.steps < _MOST_STEPS)


def _solve_with_pivoting(matrix: Matrix, vector: State) -> State:
    """Return x with `matrix @ x = vector`, for each run.

    Partial pivoting is needed, since the Jacobian at an unstable equilibrium need not be diagonally
    dominant.
    """
    return jnp.linalg.solve(jnp.moveaxis(matrix, -1, 0), vector.T[..., None])[..., 0].T
