"""Populations that *drift* without infection: they grow or shrink for ever, and never come to rest.

With births `b*N`, deaths at the rate `mu` and b > mu, N grows exponentially. The proportions of the
compartments, such as the vaccinated fraction, settle all the same, and R0 is taken at those
proportions. `disease_free.py` first searches for a state of rest. From where that search ended,
`Drift` tells which populations drift, and gives the equations of their proportions for a second
search.

A *population* is a set of rows of the state that exchange people, such as the hosts or the vectors.
A state has the shape (rows, runs): a *row* is a compartment or one stratum of it, and a *run* is
one set of the model's values. A *counter* is a row that no rate depends on, such as the dead.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from epijax.analysis.autonomous import TINY_SHARE, AutonomousSystem
from epijax.analysis.steady_state import UNBOUNDED, RateFunction, rate_scale
from epijax.analysis.structure.infection import InfectionStructure
from epijax.numerics.linalg import identity_like, jacobian, matvec, population_scale
from epijax.numerics.shapes import Flag, Mask, Matrix, PerRun, RowMask, Scalar, State

_RowPairs = Bool[Array, "rows rows runs"]
_Labels = Int[Array, "rows runs"]

NEGLIGIBLE_RATE = 1e-60
"""A rate per head below which nothing happens. It exceeds the rates that arise from padding an
empty row with the fraction `TINY_SHARE` of the population."""


class Drift(NamedTuple):
    """Which populations grow or shrink for ever, in each run.

    Attributes:
        members: `members[i, j]` if the uninfected row j is in the population of the row i.
        zoom: For each row, the factor by which it is scaled before its rates are evaluated: huge if
            its population grows for ever, tiny if the population dies out, and otherwise 1. The
            rates are then those of the limit, in which a constant inflow, say, is negligible beside
            a huge population.
        frozen: The rows that keep their initial values, since their shrinking population has no
            meaningful proportions.
        renews: The rows that give rise to susceptibles, by births or by waning.
        births: Whether people still arrive, in the state where the first search ended.
        rate: The fastest rate per head among the uninfected, which sets the time scale.
    """

    members: _RowPairs
    zoom: State
    frozen: RowMask
    renews: RowMask
    births: Mask
    rate: PerRun

    @classmethod
    def none(cls, y: State) -> Self:
        """Return the record in which nothing drifts, for states shaped like `y`."""
        no = jnp.zeros(y.shape, bool)
        members = jnp.zeros((len(y), *y.shape), bool)
        return cls(members, jnp.ones_like(y), no, no, no[0], jnp.ones_like(y[0]))

    @classmethod
    def of(cls, system: AutonomousSystem, start: State, end: State) -> Self:
        """Return the drift shown by a search for rest from `start`, which ended at `end`."""
        structure, scale = system.structure, population_scale(start)
        live = ~(structure.infected | structure.counters)[:, None]
        sources = np.any(structure.sources, axis=1, keepdims=True)
        padded = jnp.where(live & (end == 0), TINY_SHARE * scale, end)
        rates, matrices = _linearised_twice(system, padded)
        matrix, rate = matrices[0], rate_scale(jnp.where(live[:, None] & live, matrices[0], 0))

        # Rows are in one population if one feeds the other, directly or by way of infection.
        gains = (matrices > NEGLIGIBLE_RATE).any(axis=0) & (identity_like(end) == 0)
        recoveries = gains & live[:, None] & structure.infected[:, None]
        links = (gains & live[:, None] & live) | recoveries | structure.sources[..., None]
        members = live & _connected(links)
        size_before, size_after = matvec(members, start), matvec(members, end)

        # A population grows for ever if it would still grow at a vast size.
        vast = jnp.where(live & (size_after > 0), end * (UNBOUNDED * scale / size_after), end)
        rates_if_vast, rates_at_end = jax.vmap(system.rates)(jnp.stack([vast + padded - end, end]))
        growing = (end.max(axis=0) >= UNBOUNDED * scale) & (
            (size_after >= UNBOUNDED * scale)
            | (matvec(members, rates_if_vast) > 1e-12 * rate * UNBOUNDED * scale)
        )

        # A row that is at rest though people leave it must have arrivals. In a closed population,
        # though, rounding leaves a remnant in a row that has drained.
        remnant = (end < 1e-9 * scale) & (system.facts.conserved is not None)
        turnover = (jnp.diagonal(matrix).T * end < -1e-20 * rate * scale) & ~remnant
        arrivals = sources & (rates > NEGLIGIBLE_RATE * scale).any(axis=0)
        births = (arrivals | (live & turnover)).any(axis=0)

        # A population that died out is left empty, unless it took all the susceptibles with it, or
        # the model divides by its size.
        needed = no_susceptibles_left(structure, start, end) & ~births
        needed |= ~jnp.isfinite(rates_at_end).all(axis=0)
        shrinking = needed & (size_after < 1e-20 * size_before)

        # A shrinking population's proportions mean nothing if it has no births or waning, or if
        # only some of its rows lead on to a counter, as the susceptibles may to the vaccinated.
        renews = live & (gains & sources[:, None]).any(axis=0)
        counted = (gains & structure.counters[:, None, None]).any(axis=0)

        def in_population(flags: RowMask) -> RowMask:
            """Return, for each row, whether any row of its population is flagged."""
            return (members & flags).any(axis=1)

        frozen = live & shrinking
        frozen &= ~in_population(renews) | (in_population(counted) & in_population(~counted))
        zoom = jnp.select([live & growing, live & shrinking], [UNBOUNDED, 1 / UNBOUNDED], 1.0)
        return cls(members, zoom, frozen, renews, births, rate)

    def guess(self, start: State, end: State) -> State:
        """Return the state from which to search for the proportions.

        `start` and `end` are where the first search began and ended. A growing population is `end`
        scaled down to its size in `start`. A shrinking population is as in `start`, and any other
        as in `end`.
        """
        shares = end / matvec(self.members, end)
        return jnp.select([self.zoom > 1, self.zoom < 1], [shares * self._size(start), start], end)

    def rates_of_proportions(self, function: RateFunction, start: State) -> RateFunction:
        """Return the rate function in which each drifting population keeps its size in `start`.

        The population's net growth is taken from its rows in proportion to their sizes, so the new
        rates are zero when the proportions have settled. Rows that do not drift keep the rates of
        `function`.
        """
        drifting, size = self.zoom != 1, self._size(start)

        def steadied(y: State) -> State:
            rates = function(self.zoom * y) / self.zoom
            total = jnp.where(drifting, matvec(self.members, y), 1)
            # The pull back to the size is zero at that size, but makes the Jacobian non-singular.
            excess = matvec(self.members, rates + self.rate * y) - self.rate * size
            return jnp.where(self.frozen, 0, jnp.where(drifting, rates - y * excess / total, rates))

        return steadied

    def _size(self, start: State) -> State:
        """Return the size in `start` of each row's population, or the total if that is empty."""
        size = matvec(self.members, start)
        return jnp.where(size > 0, size, population_scale(start))


def no_susceptibles_left(structure: InfectionStructure, start: State, end: State) -> Mask:
    """Return whether the rows that can be infected have emptied between `start` and `end`."""
    sources = np.any(structure.sources, axis=1, keepdims=True)
    return (sources * end).sum(axis=0) < 1e-9 * (sources * start).sum(axis=0)


def _linearised_twice(
    system: AutonomousSystem, y: State
) -> tuple[Float[Array, "2 rows runs"], Float[Array, "2 rows rows runs"]]:
    """Return the rates and their Jacobian at `y`, as given and with all values 0.1% smaller.

    Axis 0 has the two versions. The second reveals hidden links: with births `(1 - p)*b*N` into S
    and a vaccinated fraction p of exactly 1, the first shows no births of susceptibles.
    """

    def linearised(factor: Scalar) -> tuple[State, Matrix]:
        block = jax.tree.map(lambda value: value * factor, system.block)
        rates = replace(system, block=block.with_parameters(block.parameters)).rates
        return rates(y), jacobian(rates, y)

    return jax.vmap(linearised)(jnp.array([1, 0.999], y.dtype))


def _connected(links: _RowPairs) -> _RowPairs:
    """Return the matrix that is true at [i, j] if a chain of links, either way, joins i to j."""
    links, size = links | links.swapaxes(0, 1), len(links)

    def take_lowest_neighbour(carry: tuple[_Labels, Flag]) -> tuple[_Labels, Flag]:
        """Give each row the lowest label among it and its neighbours, and say if any changed."""
        labels, _ = carry
        lowest = jnp.minimum(labels, jnp.where(links, labels, size).min(axis=1))
        return lowest, (lowest != labels).any()

    first = (jnp.broadcast_to(jnp.arange(size)[:, None], links.shape[1:]), jnp.array(True))
    labels, _ = lax.while_loop(lambda carry: carry[1], take_lowest_neighbour, first)
    return labels[:, None] == labels
