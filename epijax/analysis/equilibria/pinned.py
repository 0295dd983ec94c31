"""A system in which some infected rows are held at a chosen total, while all else comes to rest.

For example, hold I at 100 and let S and R settle; then see whether I would grow or decline.

A *pin* is a set of rows of the state whose total is held, and its *level* is the logarithm of that
total. Arguments named `sizes` are the totals themselves. A pin's *growth rate* is the rate per head
at which its total would change if it were let go. Where every pin's growth rate is zero, the state
is an equilibrium of the model itself, stable or not. `scan.py` and `newton.py` search for such
levels.

A state has the shape (rows, runs). A *row* is a compartment or one stratum of it, and a *run* is
one set of the model's values.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from epijax.analysis.autonomous import AutonomousSystem, distribute
from epijax.analysis.steady_state import find_steady_state, rate_scale
from epijax.numerics.linalg import identity_like, invert, jacobian, matvec
from epijax.numerics.shapes import Mask, PerRun, State

PerPin = Float[Array, "pins runs"]
"""A number for each pin in each run."""
_RowsPerPin = Float[Array, "pins rows runs"]

# The multiple of the population at which a row counts as growing for ever. It is vast, since a
# reservoir may be counted in cells.
_SIZE_BOUND = 1e60


class PinnedState(NamedTuple):
    """The state of rest `y` with the pins at given levels.

    Attributes:
        tangent: The derivative of `y` in each level.
        growth: Each pin's growth rate.
        growth_jacobian: At [k, m], the derivative of the growth rate k in the level m.
        sign: The sign of `growth`, or 0 where that is lost in rounding.
        settled: Whether `y` is really at rest.
    """

    level: PerPin
    y: State
    tangent: _RowsPerPin
    growth: PerPin
    growth_jacobian: Float[Array, "pins pins runs"]
    sign: PerPin
    settled: Mask


@dataclass(frozen=True)
class PinnedSystem:
    """A system with pins. Only a pin's total is held; its split among the rows is free.

    Attributes:
        system: The model's own rates at t = 0, with nothing pinned.
        pins: A mask of the rows of each pin. A pin with no rows does nothing, and its growth is 0.
        scale: Each run's population.
        rate: The rate at which a total is pulled back to its level. The pull is zero at rest, but
            makes the Jacobian non-singular.
    """

    system: AutonomousSystem
    pins: Bool[Array, "pins rows 1"]
    scale: PerRun
    rate: PerRun

    def state_at(
        self, level: PerPin, guess: State, active: Mask, *, near: bool, max_steps: int
    ) -> PinnedState:
        """Return the state of rest with the pins at `level`, searching from `guess`.

        Args:
            active: The runs to search.
            near: Whether `guess` is close to the answer, so that the search is Newton's method.
        """
        sizes = jnp.exp(level)
        guess = self.with_totals(sizes, guess)
        rates = partial(self.rates, sizes)
        y, settled = find_steady_state(
            rates, guess, self.scale, active, near=near, max_steps=max_steps, bound=_SIZE_BOUND
        )
        matrix = jacobian(rates, y)
        inverse, _ = invert(1e-14 * rate_scale(matrix) * identity_like(y) - matrix)
        tangent = jax.vmap(partial(matvec, inverse))(self.level_forcing(sizes, y))
        gradients = self.growth_gradients(sizes, y)
        growth = self.totals(self.system.rates(y)) / sizes
        sign = jnp.where(abs(growth) > self.growth_rounding(gradients, y), jnp.sign(growth), 0)
        growth_jacobian = (gradients[:, None] * tangent).sum(axis=2) - identity_like(
            growth
        ) * growth
        return PinnedState(level, y, tangent, growth, growth_jacobian, sign, settled)

    def totals(self, y: State) -> PerPin:
        """Return the sum of `y` over the rows of each pin."""
        return jnp.where(self.pins, y, 0).sum(axis=1)

    def with_totals(self, sizes: PerPin, y: State) -> State:
        """Return `y` with each pin's rows scaled to sum to `sizes`. An empty pin fills evenly."""
        shares = self._shares(y + 1e-20 * sizes.min(axis=0))
        return jnp.where(self.pins.any(axis=0), (sizes[:, None] * shares).sum(axis=0), y)

    def level_forcing(self, sizes: PerPin, y: State) -> _RowsPerPin:
        """Return the derivative of `rates` in each level, with the state held at `y`."""
        return self.rate * sizes[:, None] * self._shares(y)

    def growth_gradients(self, sizes: PerPin, y: State) -> _RowsPerPin:
        """Return the gradient in `y` of each pin's total rate if let go, divided by its size."""
        return jax.vmap(self.totals, 1, 1)(jacobian(self.system.rates, y)) / sizes[:, None]

    @staticmethod
    def growth_rounding(gradients: _RowsPerPin, y: State) -> PerPin:
        """Return the size below which each growth rate is lost in rounding, from its gradient."""
        return 1e-13 * abs(gradients * y).sum(axis=1)

    def rates(self, sizes: PerPin, y: State) -> State:
        """Return the rates at `y` with the pins' totals held at `sizes`.

        Each pin's net growth is taken away from its rows in proportion to their shares, and a pull
        towards its size is added. Rows that nothing depends on, such as the dead, are kept still.
        """
        system, pinned = self.system, self.pins.any(axis=0)
        rates, shares = system.rates(y), self._shares(y)
        directions = jax.vmap(self._keeping_totals)(shares)
        added = self.rate * (sizes - self.totals(y))[:, None] * shares
        added -= self.totals(rates)[:, None] * directions
        rates += jnp.where(pinned, 0, system.restoring_rates(y)) + added.sum(axis=0)
        return jnp.where(system.structure.counters[:, None], 0, rates)

    def _keeping_totals(self, added: State) -> State:
        """Return a change of state that puts `added` in the pins, and keeps conserved totals.

        In a closed population those people must come from somewhere. They are taken from the rows
        that infection draws them from, and any remainder from the other rows that are not pinned.
        """
        system = self.system
        if system.facts.conserved is None:
            return added
        sources, infected = np.nonzero(system.structure.sources)
        taken = distribute(added, infected, sources, jnp.ones_like(added[sources]))
        change = added - jnp.where(jnp.diagonal(system.facts.conserved)[:, None] != 0, taken, 0)
        return change - jnp.where(self.pins.any(axis=0), 0, system.conserved_part(change))

    def _shares(self, y: State) -> _RowsPerPin:
        """Return each row's share of each pin's total in `y`, which is 0 outside the pin."""
        alone = self.pins.sum(axis=1, keepdims=True) == 1
        return jnp.where(self.pins, jnp.where(alone, 1, y / self.totals(y)[:, None]), 0)
