"""The next-generation matrix F V^-1 and its spectral radius (van den Driessche and Watmough 2002).

F is the Jacobian of the new infections in the infected compartments. V is minus the Jacobian of all
their other changes: progression, recovery and death. The spectral radius is R0 at a state without
infection, for which `analysis/autonomous.py` calls this file, and Rt at a state during a solve.

A state has the shape (rows, runs): a row for each compartment, or for each of its groups if it has
strata such as age, and a column for each of the runs that are computed together. A matrix has the
shape (rows, columns, runs). `Equations` has a model's derivatives and its rates of new infection.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.dynamics.equations import Equations
from epijax.dynamics.flow_rates import FlowField
from epijax.dynamics.python_field import TracedField
from epijax.numerics.jaxprs.divisors import freezing_divisors
from epijax.numerics.jaxprs.one_sided import pruned_trace, traced_jacobian_from_above
from epijax.numerics.linalg import identity_like, invert, matrix_product, population_scale
from epijax.numerics.shapes import Count, Flag, Matrix, PerRun, Quantity, State

_MOST_SQUARINGS = 56  # A power of 2**56 tells apart any two eigenvalues that float64 does.
# Divisors are recognised in a trial state, with at least this fraction of the population infected.
_TRIAL_FRACTION = 1e-3


class NextGeneration(NamedTuple):
    """The two factors of the next-generation matrix F V^-1, over the infected rows.

    Attributes:
        new_infections: F. An entry is infinite where new infections have no finite derivative, as
            `sqrt(I)` has none at 0.
        transitions: V.
    """

    new_infections: Matrix
    transitions: Matrix

    @classmethod
    def at_state(
        cls,
        equations: Equations,
        known: Mapping[str, Quantity],
        y: State,
        infected: Sequence[str],
        *,
        freeze_divisors: bool,
    ) -> "NextGeneration":
        """Return F and V at the state `y`. Derivatives at an empty row are limits from above.

        Args:
            known: The parameters, the time and the compartments at that state, by name.
            infected: The names of the infected compartments, in the model's order.
            freeze_divisors: Whether denominators such as N count as constants, even where they
                include the infected. Then `beta*S*I/N` contributes exactly `beta*S/N` to F.
        """
        system, x = equations.system, y[np.array(equations.system.rows_of(infected))]
        arrivals = _arrivals_by_infection(equations)
        ends = np.cumsum([len(system.rows_of([name])) for name in infected])

        def infected_rows(rates: Mapping[str, Quantity], width: int) -> State:
            return equations.stack_rows(
                [(rates.get(c, 0.0), system.shape(c)) for c in infected], width
            )

        def infections_and_transitions(x: State) -> State:
            """Return the two functions of the infected rows whose Jacobians are F and V."""
            scope = dict(known)
            for name, rows in zip(infected, jnp.split(x, ends[:-1]), strict=True):
                scope[name] = rows.reshape(*system.shape(name), -1)
            scope = equations.with_definitions(scope, [*arrivals.names, *equations.field.names])
            new, net = arrivals(scope), equations.field(scope)
            new_rows, net_rows = (infected_rows(rates, x.shape[-1]) for rates in (new, net))
            return jnp.concatenate([new_rows, new_rows - net_rows])

        closed, frozen_at = pruned_trace(infections_and_transitions, x), None
        if freeze_divisors:
            trial = jnp.maximum(
                lax.stop_gradient(x), _TRIAL_FRACTION * population_scale(y) / len(x)
            )
            frozen_at = freezing_divisors(closed, trial)
        matrix, infinite = traced_jacobian_from_above(closed, x, frozen_at)
        return cls(jnp.where(infinite, jnp.inf, matrix)[: len(x)], matrix[len(x) :])

    def spectral_radius(self, entered: np.ndarray) -> PerRun:
        """Return the spectral radius of F V^-1 for each run.

        It is NaN where F is not finite, and where infection would not end even without new cases,
        which shows as a pivot of V that is not positive.

        Args:
            entered: A mask of shape (infected rows,), true for the rows that new infections may
                enter. The other rows of F are zero, so the matrix is formed over these alone.
        """
        inverse, pivots = invert(self.transitions)
        entries, new = np.flatnonzero(entered), self.new_infections
        radius = (
            _perron_root(matrix_product(new[entries], inverse[:, entries])) if len(entries) else 0.0
        )
        defined = (pivots > 0).all(axis=0) & jnp.isfinite(new).all(axis=(0, 1))
        return jnp.where(defined, radius, jnp.nan)


def effective_reproduction_number(
    equations: Equations, known: Mapping[str, Quantity], y: State
) -> PerRun:
    """Return Rt: the spectral radius of F V^-1 at the state `y`, with denominators frozen there.

    `known` has the parameters, the time and the compartments at that state, by name.
    """
    system = equations.system
    infected = [name for name in system.rows if name in system.model.infected]
    targets = _arrivals_by_infection(equations).outputs
    entered = np.isin(system.rows_of(infected), system.rows_of(targets))
    factors = NextGeneration.at_state(equations, known, y, infected, freeze_divisors=True)
    return factors.spectral_radius(entered)


def _arrivals_by_infection(equations: Equations) -> TracedField | FlowField:
    """Return the function that gives the rate of new infections into each compartment.

    What an infection's flow takes from its source is left out, so that a source which is itself
    infected, as in superinfection, has that loss in V and not in F.
    """
    assert equations.infections is not None
    if not isinstance(equations.infections, FlowField):
        return equations.infections
    return FlowField([flow.without_source() for flow in equations.system.infections])


class _Squaring(NamedTuple):
    """The loop state of `_perron_root`: a power of the matrix, and the last two estimates."""

    power: Matrix
    previous: PerRun
    estimate: PerRun
    squarings: Count | int


def _perron_root(matrix: Matrix) -> PerRun:
    """Return the spectral radius of a non-negative matrix K, for each run.

    It is tr(P K) / tr(P), where P is a high power of K + c I, found by repeated squaring. That is a
    mean of K's eigenvalues with all the weight on the largest, and its derivative with P held fixed
    is that eigenvalue's. The shift c > 0 breaks the tie between R0 and -R0 in a host-vector model.
    """
    if len(matrix) == 1:
        return abs(matrix[0, 0])

    def weighted_mean(power: Matrix, matrix: Matrix) -> PerRun:
        """Return tr(power @ matrix) / tr(power)."""
        return (power * matrix.swapaxes(0, 1)).sum(axis=(0, 1)) / jnp.trace(power)

    def square(state: _Squaring) -> _Squaring:
        power = state.power / abs(state.power).max(axis=(0, 1))
        power = matrix_product(power, power)
        return _Squaring(power, state.estimate, weighted_mean(power, fixed), state.squarings + 1)

    def unconverged(state: _Squaring) -> Flag:
        eps = float(jnp.finfo(state.estimate.dtype).eps)
        changing = abs(state.estimate - state.previous) > 4 * eps * abs(state.estimate)
        return (state.squarings < 4) | (changing.any() & (state.squarings < _MOST_SQUARINGS))

    # The shift should be about as large as the radius. tr(K^2) gives that size in any units.
    fixed = lax.stop_gradient(matrix)
    column_sum = abs(fixed).sum(axis=0).mean(axis=0)
    typical = jnp.sqrt(abs(fixed * fixed.swapaxes(0, 1)).sum(axis=(0, 1)) / len(fixed))
    shift = jnp.where(typical > 0, typical, jnp.where(column_sum > 0, column_sum, 1)) / 2
    first = _Squaring(fixed + shift * identity_like(fixed), column_sum, column_sum, 0)
    return weighted_mean(lax.while_loop(unconverged, square, first).power, matrix)
