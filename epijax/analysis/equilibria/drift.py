"""Populations that grow or shrink for ever without infection, while their proportions settle."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from epijax.analysis.autonomous import TRACE, AutonomousSystem
from epijax.analysis.steady_state import UNBOUNDED, System, pace
from epijax.analysis.structure.infection import InfectionStructure
from epijax.numerics.linalg import identity, jacobian, multiply, population
from epijax.numerics.shapes import Flag, Mask, Matrix, PerRun, RowMask, Scalar, State

_Links = Bool[Array, "rows rows runs"]
_Labels = Int[Array, "rows runs"]

NOTHING = 1e-60  # Above any rate that comes of a trace.


class Drift(NamedTuple):
    """What became of each population: a set of compartments that exchange people.

    Attributes:
        members: `members[i, j]` if the uninfected j is in the population of i.
        zoom: For each compartment, the factor by which its population is imagined to have grown.
        kept: The compartments of shrinking populations that are taken as they started.
        renews: The compartments that give rise to susceptibles, by births or by waning.
        births: Whether people still arrive where the search ended.
        rate: A rate to measure time by.
    """

    members: _Links
    zoom: State
    kept: RowMask
    renews: RowMask
    births: Mask
    rate: PerRun

    @classmethod
    def none(cls, y: State) -> Self:
        no = jnp.zeros(y.shape, bool)
        members = jnp.zeros((len(y), *y.shape), bool)
        return cls(members, jnp.ones_like(y), no, no, no[0], jnp.ones_like(y[0]))

    @classmethod
    def of(cls, system: AutonomousSystem, start: State, end: State) -> Self:
        """From where the uninfected system came to rest, or outgrew the search for that."""
        structure, scale = system.structure, population(start)
        live = ~(structure.infected | structure.counters)[:, None]
        sources = np.any(structure.sources, axis=1, keepdims=True)
        padded = jnp.where(live & (end == 0), TRACE * scale, end)
        rates, matrices = _with_nudged_values(system, padded)
        matrix, rate = matrices[0], pace(jnp.where(live[:, None] & live, matrices[0], 0))
        gains = (matrices > NOTHING).any(axis=0) & (identity(end) == 0)
        recoveries = gains & live[:, None] & structure.infected[:, None]
        members = live & _joined(
            (gains & live[:, None] & live) | recoveries | structure.sources[..., None]
        )
        before, after = multiply(members, start), multiply(members, end)

        # A population grows for ever if it would still grow at a vast size.
        vast = jnp.where(live & (after > 0), end * (UNBOUNDED * scale / after), end)
        further, as_it_is = jax.vmap(system.rates)(jnp.stack([vast + padded - end, end]))
        growing = (end.max(axis=0) >= UNBOUNDED * scale) & (
            (after >= UNBOUNDED * scale)
            | (multiply(members, further) > 1e-12 * rate * UNBOUNDED * scale)
        )

        # One that died out is left empty, unless it took all the susceptibles with it, or the
        # model divides by its size.
        # In a closed population, rounding leaves a remnant in a compartment that drains.
        remnant = (end < 1e-9 * scale) & (system.probed.conserved is not None)
        turnover = (jnp.diagonal(matrix).T * end < -1e-20 * rate * scale) & ~remnant
        births = ((sources & (rates > NOTHING * scale).any(axis=0)) | (live & turnover)).any(axis=0)
        needed = (drained(structure, start, end) & ~births) | ~jnp.isfinite(as_it_is).all(axis=0)
        shrinking = needed & (after < 1e-20 * before)

        # Its proportions mean nothing if it has no births or waning, or if only some of its people
        # move on to a counter, as the vaccinated may.
        renews = live & (gains & sources[:, None]).any(axis=0)
        counted = (gains & structure.counters[:, None, None]).any(axis=0)

        def anywhere(flags: RowMask) -> RowMask:
            return (members & flags).any(axis=1)

        kept = live & shrinking & (~anywhere(renews) | (anywhere(counted) & anywhere(~counted)))
        zoom = jnp.select([live & growing, live & shrinking], [UNBOUNDED, 1 / UNBOUNDED], 1.0)
        return cls(members, zoom, kept, renews, births, rate)

    def guess(self, start: State, end: State) -> State:
        """Where to start the search for the proportions."""
        shares = end / multiply(self.members, end)
        return jnp.select([self.zoom > 1, self.zoom < 1], [shares * self._size(start), start], end)

    def steadied(self, system: System, start: State) -> System:
        """`system` for the proportions of the drifting populations, at their sizes in `start`."""
        drifting, size = self.zoom != 1, self._size(start)

        def steady(y: State) -> State:
            rates = system(self.zoom * y) / self.zoom
            total = jnp.where(drifting, multiply(self.members, y), 1)
            # The pull back to the size is zero on the way, but makes the Jacobian regular.
            excess = multiply(self.members, rates + self.rate * y) - self.rate * size
            return jnp.where(self.kept, 0, jnp.where(drifting, rates - y * excess / total, rates))

        return steady

    def _size(self, start: State) -> State:
        size = multiply(self.members, start)
        return jnp.where(size > 0, size, population(start))


def drained(structure: InfectionStructure, start: State, end: State) -> Mask:
    """Whether nobody is left who could be infected."""
    sources = np.any(structure.sources, axis=1, keepdims=True)
    return (sources * end).sum(axis=0) < 1e-9 * (sources * start).sum(axis=0)


def _with_nudged_values(
    system: AutonomousSystem, y: State
) -> tuple[Float[Array, "2 rows runs"], Float[Array, "2 rows rows runs"]]:
    """The rates and their Jacobian, stacked with those for slightly smaller parameters.

    The second shows the births of susceptibles in a run that vaccinates every one of them.
    """

    def linearised(factor: Scalar) -> tuple[State, Matrix]:
        block = jax.tree.map(lambda value: value * factor, system.block)
        rates = replace(system, block=block.with_parameters(block.parameters)).rates
        return rates(y), jacobian(rates, y)

    return jax.vmap(linearised)(jnp.array([1, 0.999], y.dtype))


def _joined(links: _Links) -> _Links:
    """`[i, j]` if a chain of links, each taken either way, leads from i to j."""
    links, size = links | links.swapaxes(0, 1), len(links)

    def spread(carry: tuple[_Labels, Flag]) -> tuple[_Labels, Flag]:
        labels, _ = carry
        lowest = jnp.minimum(labels, jnp.where(links, labels, size).min(axis=1))
        return lowest, (lowest != labels).any()

    own = jnp.broadcast_to(jnp.arange(size)[:, None], links.shape[1:])
    labels, _ = lax.while_loop(lambda carry: carry[1], spread, (own, jnp.array(True)))
    return labels[:, None] == labels
