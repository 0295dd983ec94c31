"""A system with some infected rows pinned at given levels, and all else brought to rest.

What is left free of the equations is each pinned group's growth rate per head. Where all of those
are zero, the state is an equilibrium of the system itself, whether stable or not.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from epijax.analysis.autonomous import AutonomousSystem, shared_out
from epijax.analysis.steady_state import pace, settle
from epijax.numerics.linalg import identity, invert, jacobian, multiply
from epijax.numerics.shapes import Mask, PerRun, State

PerPin = Float[Array, "pins runs"]

_ANY_SIZE = 1e60  # Of the population: a reservoir may be counted in cells.


class PinnedState(NamedTuple):
    """A state of rest under the pins.

    Attributes:
        level: The logarithm of each pinned total.
        tangent: The derivatives of `y` in each level.
        slope: `slope[k, m]` is the derivative of the growth rate k in the level m.
        sign: That of `growth`, or 0 where that is lost in rounding.
    """

    level: PerPin
    y: State
    tangent: Float[Array, "pins rows runs"]
    growth: PerPin
    slope: Float[Array, "pins pins runs"]
    sign: PerPin
    settled: Mask


@dataclass(frozen=True)
class Pinned:
    """Each pin fixes the total of some rows, whose shares of it come to rest like all else.

    Attributes:
        pins: The rows of each. A pin without rows does nothing, and its growth is 0.
        scale: Each run's population.
        rate: A departure from a level is pulled back at this, which makes the Jacobian regular.
    """

    system: AutonomousSystem
    pins: Bool[Array, "pins rows 1"]
    scale: PerRun
    rate: PerRun

    def at(
        self, level: PerPin, guess: State, active: Mask, *, near: bool, most: int
    ) -> PinnedState:
        """The state of rest at these levels. `near` and `most` are those of `settle`."""
        sizes = jnp.exp(level)
        shares = self._shares(guess + 1e-20 * sizes.min(axis=0))
        guess = jnp.where(self.pins.any(axis=0), (sizes[:, None] * shares).sum(axis=0), guess)
        rates = partial(self._rates, sizes)
        y, settled = settle(rates, guess, self.scale, active, near=near, most=most, bound=_ANY_SIZE)
        matrix = jacobian(rates, y)
        inverse, _ = invert(1e-14 * pace(matrix) * identity(y) - matrix)
        tangent = jax.vmap(partial(multiply, inverse))(self.rate * sizes[:, None] * self._shares(y))
        # The gradient of each pin's total rate, over its size.
        rows = jax.vmap(self.totals, 1, 1)(jacobian(self.system.rates, y)) / sizes[:, None]
        growth = self.totals(self.system.rates(y)) / sizes
        sign = jnp.where(abs(growth) > 1e-13 * abs(rows * y).sum(axis=1), jnp.sign(growth), 0)
        slope = (rows[:, None] * tangent).sum(axis=2) - identity(growth) * growth
        return PinnedState(level, y, tangent, growth, slope, sign, settled)

    def totals(self, y: State) -> PerPin:
        return jnp.where(self.pins, y, 0).sum(axis=1)

    def _rates(self, sizes: PerPin, y: State) -> State:
        system, pinned = self.system, self.pins.any(axis=0)
        rates, shares = system.rates(y), self._shares(y)
        directions = jax.vmap(self._keeping_totals)(shares)
        added = self.rate * (sizes - self.totals(y))[:, None] * shares
        added -= self.totals(rates)[:, None] * directions
        rates += jnp.where(pinned, 0, system.anchor(y)) + added.sum(axis=0)
        return jnp.where(system.structure.counters[:, None], 0, rates)

    def _keeping_totals(self, added: State) -> State:
        """People `added` to the pinned rows, less what keeps each conserved total as it is.

        They are taken from their own sources, as by infection, and otherwise from anywhere.
        """
        system = self.system
        if system.probed.conserved is None:
            return added
        sources, infected = np.nonzero(system.structure.sources)
        taken = shared_out(added, infected, sources, jnp.ones_like(added[sources]))
        change = added - jnp.where(jnp.diagonal(system.probed.conserved)[:, None] != 0, taken, 0)
        return change - jnp.where(self.pins.any(axis=0), 0, system.excess(change))

    def _shares(self, y: State) -> Float[Array, "pins rows runs"]:
        alone = self.pins.sum(axis=1, keepdims=True) == 1
        return jnp.where(self.pins, jnp.where(alone, 1, y / self.totals(y)[:, None]), 0)
