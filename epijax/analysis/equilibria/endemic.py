"""The search for all the equilibria with infection.

In an SIS model, hold I at some size and let S come to rest. If I would then neither grow nor
decline, that state is an equilibrium. Trying every size of I finds all the equilibria, stable or
not. In general:

- A state has the shape (rows, runs). A *row* is a compartment or one stratum of it, and a *run* is
  one set of the model's values.
- A *strain* is a group of infected rows that can be present without the others.
- To *pin* some rows is to hold their total fixed while all other rows come to rest (`pinned.py`).
  The *level* is the logarithm of that total.
- A *scan* raises the level from almost no infection, and finds where the pinned rows' growth rate
  is zero (`scan.py`).

Each strain is first scanned alone. A scan that reaches its end has found all that strain's
equilibria, provided that the other rows have one state of rest for each level. If a scan fails,
other rows are pinned. Equilibria of several strains together, and those of a strain whose scans all
failed, are sought by Newton's method from many starts (`newton.py`), which may miss some.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.equilibria.newton import newton_in_levels, newton_in_state
from epijax.analysis.equilibria.pinned import PerPin, PinnedSystem
from epijax.analysis.equilibria.scan import LOWEST_LEVEL, ROOTS_PER_SCAN, LevelScan
from epijax.analysis.steady_state import rate_scale
from epijax.analysis.structure.infection import InfectionStructure
from epijax.analysis.structure.links import RowSubset, compartment_of_rows
from epijax.errors import InputError
from epijax.numerics.linalg import jacobian
from epijax.numerics.shapes import Count, Mask, PerRun, State

MAX_STRAINS = 4
"""The most strains in a model, since every combination of them is searched."""

_MOST_PINS = 3  # Sets of rows that are scanned in turn for one strain.
_MOST_ROWS_TRIED = 64  # Single rows that are considered as a pin.
_STARTS = 16  # Of Newton's method, for each combination of strains.


class EndemicEquilibria(NamedTuple):
    """The equilibria that have been found in each run.

    Attributes:
        states: The equilibria along a first axis, padded with NaN.
        scanned: Whether a scan has found all the equilibria of each strain alone.
        uncountable: Whether they form a continuum, or are more than `states` has room for.
    """

    states: Float[Array, "branches rows runs"]
    scanned: Mask
    uncountable: Mask

    def adding(self, new: Float[Array, "new rows runs"], scale: PerRun) -> "EndemicEquilibria":
        """Return this record with the `new` states added, apart from NaNs and repeats.

        `scale` is each run's population, which sets the absolute tolerance for a repeat.
        """
        states = jnp.concatenate([self.states, new])
        alike = (abs(states[:, None] - states) <= 1e-7 * states + LOWEST_LEVEL * scale).all(axis=2)
        repeated = (alike & np.tri(len(states), k=-1, dtype=bool)[..., None]).any(axis=1)
        states = jnp.where(repeated[:, None], jnp.nan, states)
        order = jnp.argsort(jnp.isnan(states[:, 0]), axis=0)
        padding_last = jnp.take_along_axis(states, order[:, None], axis=0)
        kept, spare = jnp.split(padding_last, [len(self.states)])
        return self._replace(states=kept, uncountable=self.uncountable | ~jnp.isnan(spare[0, 0]))


_Scanning = tuple[EndemicEquilibria, Bool[Array, "strains runs"]]
"""What the scans have found so far, and for which strains one of them was complete."""


def branch_count(structure: InfectionStructure) -> int:
    """Return how many equilibria a run has room for, or raise InputError for too many strains.

    Arrays have a fixed size, so each equilibrium takes one slot, or *branch*, of a padded axis.
    """
    strains = len(structure.strains)
    if strains > MAX_STRAINS:
        raise InputError(
            f"endemic: the model has {strains} strains that can circulate apart; the limit is "
            f"{MAX_STRAINS}"
        )
    return ROOTS_PER_SCAN + 2 ** max(strains, 1) - 2


def find_endemic_equilibria(
    system: AutonomousSystem, start: State, active: Mask, *, quick: bool = False
) -> EndemicEquilibria:
    """Return the equilibria with infection, in order of rising infection.

    Args:
        start: A disease-free state.
        active: The runs to search.
        quick: Whether to leave out Newton's method in a model of one strain, so that far less is
            compiled.
    """
    system, start = system.without_gradients(), lax.stop_gradient(start)
    structure, initial, strains = system.structure, system.block.initial, system.structure.strains
    no_states = jnp.full((branch_count(structure), *start.shape), jnp.nan)
    found = EndemicEquilibria(no_states, active, jnp.zeros_like(active))
    if structure.absorbing or not strains:
        return found
    scale = jnp.maximum(
        start[~structure.counters].sum(axis=0), initial[~structure.infected].sum(axis=0)
    )
    scale = jnp.where(scale > 0, scale, 1)  # It is 0 in a model of the infected shares alone.
    largest = jnp.maximum(scale, initial.sum(axis=0))
    rate = rate_scale(jacobian(system.rates, initial))
    if system.is_large:  # Store the rate, or each evaluation would form a Jacobian to find it.
        system = replace(system, restoring_rate=rate)
    compartments = compartment_of_rows(system.block.equations.system)
    attempts = [
        (number, rows)
        for number, strain in enumerate(strains)
        for rows in _rows_to_pin(structure, strain, compartments)
    ]

    def scan(carry: _Scanning, attempt: tuple[Count, Array]) -> tuple[_Scanning, None]:
        """Scan a strain with some rows pinned, in the runs where no scan of it was complete."""
        (found, complete), (strain, rows) = carry, attempt
        needed = active & ~complete[strain] & ~found.uncountable
        pinned = PinnedSystem(system, rows[None, :, None], scale, rate)
        new = LevelScan(pinned, largest).find_equilibria(start, needed)
        found = found._replace(uncountable=found.uncountable | new.uncountable)
        found = found.adding(new.states, scale)
        # Where infection helps itself, several pinned rows can share one total in several ways.
        found_all = new.complete & ((rows.sum() == 1) | ~new.growth_rose)
        return (found, complete.at[strain].set(complete[strain] | found_all)), None

    unscanned = jnp.zeros((len(strains), len(active)), bool)
    strain_indices, pins = map(jnp.array, zip(*attempts, strict=True))
    (found, complete), _ = lax.scan(scan, (found, unscanned), (strain_indices, pins))
    found = found._replace(scanned=complete.all(axis=0))
    if len(strains) > 1:
        each_strain_pinned = PinnedSystem(system, jnp.array(strains)[..., None], scale, rate)
        found = _add_coexistence(each_strain_pinned, found, start, active)
    if len(strains) > 1 or not quick:
        unsure = active & (~found.scanned | (len(strains) > 1))
        found = _add_from_random_states(system, found, start, scale, unsure)
    if system.facts.conserved is not None:  # Keeping a total leaves rounding errors in empty rows.
        empty = (found.states < LOWEST_LEVEL * scale) & ~structure.infected[:, None]
        found = found._replace(states=jnp.where(empty, 0, found.states))
    order = jnp.argsort(found.states[:, structure.infected].sum(axis=1), axis=0)
    return found._replace(states=jnp.take_along_axis(found.states, order[:, None], axis=0))


def _rows_to_pin(
    structure: InfectionStructure, strain: RowSubset, compartments: np.ndarray
) -> list[RowSubset]:
    """Return sets of a strain's rows through which every loop of infection passes, best first.

    In SEIR, either E or I is such a set. With one pinned, the strain's other rows cannot sustain
    themselves, and so come to rest. Single rows are preferred, then the rows that new infections
    enter, then each compartment. The last set is the whole strain.

    Args:
        compartments: For each row, the position of its compartment in the model.
    """
    in_strain = strain[structure.infected]
    feeds = structure.feeds[np.ix_(in_strain, in_strain)]
    rows = sorted(np.flatnonzero(strain), key=lambda row: not structure.entries[row])
    sets = [np.arange(len(strain)) == row for row in rows[:_MOST_ROWS_TRIED]]
    sets += [strain & structure.entries]
    sets += [strain & (compartments == number) for number in compartments[rows]]
    distinct = {each.tobytes(): each for each in sets if each.any() and (each != strain).any()}
    cuts = [each for each in distinct.values() if _has_no_loop(feeds, ~each[strain])]
    return [*cuts[: _MOST_PINS - 1], strain]


def _has_no_loop(feeds: np.ndarray, among: np.ndarray) -> bool:
    """Return whether the graph `feeds` has no cycle among the marked rows.

    Rows that no remaining row feeds are dropped in turn. Any that are left lie on or after a cycle.
    """
    while True:
        fed = among & feeds[:, among].any(axis=1)
        if fed.sum() == among.sum():
            return not among.any()
        among = fed


def _add_coexistence(
    pinned: PinnedSystem, found: EndemicEquilibria, start: State, active: Mask
) -> EndemicEquilibria:
    """Return `found` with the equilibria that Newton's method reaches for each mix of strains.

    `pinned` has one pin for each strain, and a mix is any two or more strains. Two starts in three
    lie around the levels at which the strains were found alone, and the third lies anywhere below
    the population. `start` is a disease-free state.
    """
    count = len(pinned.pins)
    mixes = [mix for size in range(2, count + 1) for mix in combinations(range(count), size)]
    present = np.repeat([np.isin(range(count), mix) for mix in mixes], _STARTS, axis=0)
    # A low-discrepancy sequence: the fractional parts of multiples of irrational numbers.
    shares = (np.arange(len(present))[:, None] * np.sqrt([2, 3, 5, 7][:count]) % 1)[..., None]
    alone = jnp.nan_to_num(jnp.stack([pinned.totals(state) for state in found.states])).max(axis=0)
    around = jnp.log(jnp.where(alone > 0, alone, 0.01 * pinned.scale)) + 0.5 - 4 * shares
    anywhere = np.arange(len(present))[:, None, None] % 3 == 2
    levels = jnp.where(anywhere, jnp.log(pinned.scale) - 14 * shares, around)

    def search(
        found: EndemicEquilibria, attempt: tuple[Array, PerPin]
    ) -> tuple[EndemicEquilibria, None]:
        """Add the equilibrium, if any, that is reached from one mix of strains and its levels."""
        strains, level = attempt
        mixed = replace(pinned, pins=pinned.pins & strains[:, None, None])
        new = newton_in_levels(mixed, level, start, active & ~found.uncountable)
        return found.adding(new[None], pinned.scale), None

    return lax.scan(search, found, (jnp.array(present), levels))[0]


def _add_from_random_states(
    system: AutonomousSystem, found: EndemicEquilibria, start: State, scale: PerRun, active: Mask
) -> EndemicEquilibria:
    """Return `found` with the equilibria that Newton's method reaches from random states.

    Each row starts at between 1e-4 and 1 times the population, more often near the top.
    """
    shares = 10 ** (-4 * np.random.default_rng(0).uniform(size=(4 * _STARTS, len(start), 1)) ** 2)

    def search(found: EndemicEquilibria, share: Array) -> tuple[EndemicEquilibria, None]:
        """Add the equilibrium, if any, that is reached from the state `share * scale`."""
        guess = jnp.where(system.structure.counters[:, None], start, share * scale)
        new = newton_in_state(system, guess, scale, active & ~found.uncountable)
        return found.adding(new[None], scale), None

    return lax.cond(
        active.any(), lambda: lax.scan(search, found, jnp.array(shares))[0], lambda: found
    )
