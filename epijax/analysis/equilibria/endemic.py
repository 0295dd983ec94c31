"""All equilibria with infection.

Each strain is scanned alone, with some of its rows pinned (`scan.py`). A scan that follows its
curve to the end vouches for that strain's equilibria if the rest has one state for each level. If
it cannot, other rows are pinned. Equilibria of several strains together, and those of a strain that
no scan vouches for, are sought by Newton's method from many starts, which may miss some.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.equilibria import newton
from epijax.analysis.equilibria.pinned import PerPin, Pinned
from epijax.analysis.equilibria.scan import LOWEST, PER_SCAN, Scan
from epijax.analysis.steady_state import pace
from epijax.analysis.structure.infection import InfectionStructure
from epijax.analysis.structure.links import Rows, owners_of
from epijax.errors import InputError
from epijax.numerics.linalg import jacobian
from epijax.numerics.shapes import Count, Mask, PerRun, State

MAX_STRAINS = 4

_MOST_PINS = 3  # For one strain.
_MOST_ROWS_TRIED = 64
_STARTS = 16
_States = Float[Array, "branches rows runs"]


class Equilibria(NamedTuple):
    """What the search found.

    Attributes:
        states: In order of rising infection, and padded with NaN.
        scanned: Whether a scan vouches for each strain alone.
        countless: Whether they form a continuum, or are more than there is room for.
    """

    states: _States
    scanned: Mask
    countless: Mask


_Scanning = tuple[Equilibria, Bool[Array, "strains runs"]]


def branches(structure: InfectionStructure) -> int:
    """How many equilibria there is room for."""
    if (strains := len(structure.strains)) > MAX_STRAINS:
        raise InputError(
            f"endemic: the model has {strains} strains that can circulate apart; the limit is "
            f"{MAX_STRAINS}"
        )
    return PER_SCAN + 2 ** max(strains, 1) - 2


def equilibria(
    system: AutonomousSystem, start: State, active: Mask, *, quick: bool = False
) -> Equilibria:
    """The equilibria with infection. `start` is a disease-free state.

    If `quick`, a model of one strain is only scanned, and far less is compiled.
    """
    system, start, structure = system.constant(), lax.stop_gradient(start), system.structure
    initial, strains = system.block.initial, structure.strains
    found = Equilibria(
        jnp.full((branches(structure), *start.shape), jnp.nan), active, jnp.zeros_like(active)
    )
    if structure.absorbing or not strains:
        return found
    scale = jnp.maximum(
        start[~structure.counters].sum(axis=0), initial[~structure.infected].sum(axis=0)
    )
    scale = jnp.where(scale > 0, scale, 1)  # As in a model of the infected shares alone.
    largest, rate = jnp.maximum(scale, initial.sum(axis=0)), pace(jacobian(system.rates, initial))
    owners = owners_of(system.block.equations.system)
    tries = [
        (number, pin)
        for number, strain in enumerate(strains)
        for pin in _pins(structure, strain, owners)
    ]

    def scan(carry: _Scanning, own: tuple[Count, Array]) -> tuple[_Scanning, None]:
        (found, vouched), (strain, rows) = carry, own
        needed = active & ~vouched[strain] & ~found.countless
        new = Scan(Pinned(system, rows[None, :, None], scale, rate), largest).zeros(start, needed)
        found = _with(found._replace(countless=found.countless | new.countless), new.states, scale)
        # Where infection helps itself, several pinned rows can share one total in several ways.
        vouches = new.complete & ((rows.sum() == 1) | ~new.rose)
        return (found, vouched.at[strain].set(vouched[strain] | vouches)), None

    unscanned = jnp.zeros((len(strains), len(active)), bool)
    numbers, pins = map(jnp.array, zip(*tries, strict=True))
    (found, vouched), _ = lax.scan(scan, (found, unscanned), (numbers, pins))
    found = found._replace(scanned=vouched.all(axis=0))
    if len(strains) > 1:
        whole = Pinned(system, jnp.array(strains)[..., None], scale, rate)
        found = _with_mixtures(whole, found, start, active)
    if len(strains) > 1 or not quick:
        unsure = active & (~found.scanned | (len(strains) > 1))
        found = _from_random_states(system, found, start, scale, unsure)
    if system.probed.conserved is not None:  # Keeping a total leaves rounding errors in empty rows.
        empty = (found.states < LOWEST * scale) & ~structure.infected[:, None]
        found = found._replace(states=jnp.where(empty, 0, found.states))
    order = jnp.argsort(found.states[:, structure.infected].sum(axis=1), axis=0)
    return found._replace(states=jnp.take_along_axis(found.states, order[:, None], axis=0))


def _pins(structure: InfectionStructure, strain: Rows, owners: np.ndarray) -> list[Rows]:
    """Sets of a strain's rows through which every loop of infection passes, best first.

    With such a set pinned, the strain's other rows follow from it. Single rows come first, then
    the entries, each compartment, and the whole strain.
    """
    feeds = structure.feeds[np.ix_(*[strain[structure.infected]] * 2)]
    rows = sorted(np.flatnonzero(strain), key=lambda row: not structure.entries[row])
    sets = [np.arange(len(strain)) == row for row in rows[:_MOST_ROWS_TRIED]]
    sets += [strain & structure.entries, *(strain & (owners == own) for own in owners[rows])]
    distinct = {own.tobytes(): own for own in sets if own.any() and (own != strain).any()}
    cuts = [own for own in distinct.values() if _has_no_loop(feeds, ~own[strain])]
    return [*cuts[: _MOST_PINS - 1], strain]


def _has_no_loop(feeds: np.ndarray, among: np.ndarray) -> bool:
    """Whether no chain of `feeds` among these rows comes back to where it began."""
    while (fed := among & feeds[:, among].any(axis=1)).sum() < among.sum():
        among = fed
    return not among.any()


def _with(found: Equilibria, new: _States, scale: PerRun) -> Equilibria:
    """With those of the `new` states that it does not yet hold."""
    states = jnp.concatenate([found.states, new])
    alike = (abs(states[:, None] - states) <= 1e-7 * states + LOWEST * scale).all(axis=2)
    repeated = (alike & np.tri(len(states), k=-1, dtype=bool)[..., None]).any(axis=1)
    states = jnp.where(repeated[:, None], jnp.nan, states)
    order = jnp.argsort(jnp.isnan(states[:, 0]), axis=0)
    kept, spare = jnp.split(
        jnp.take_along_axis(states, order[:, None], axis=0), [len(found.states)]
    )
    return found._replace(states=kept, countless=found.countless | ~jnp.isnan(spare[0, 0]))


def _with_mixtures(whole: Pinned, found: Equilibria, start: State, active: Mask) -> Equilibria:
    """With the equilibria that are found for each set of several strains, each pinned in total.

    Most starts lie around the levels at which the strains are found alone, and the rest anywhere.
    """
    count = len(whole.pins)
    sets = [own for size in range(2, count + 1) for own in combinations(range(count), size)]
    present = np.repeat([np.isin(range(count), own) for own in sets], _STARTS, axis=0)
    # A low-discrepancy sequence: the fractional parts of multiples of irrational numbers.
    shares = (np.arange(len(present))[:, None] * np.sqrt([2, 3, 5, 7][:count]) % 1)[..., None]
    alone = jnp.nan_to_num(jnp.stack([whole.totals(state) for state in found.states])).max(axis=0)
    around = jnp.log(jnp.where(alone > 0, alone, 0.01 * whole.scale)) + 0.5 - 4 * shares
    anywhere = np.arange(len(present))[:, None, None] % 3 == 2
    levels = jnp.where(anywhere, jnp.log(whole.scale) - 14 * shares, around)

    def search(found: Equilibria, own: tuple[Array, PerPin]) -> tuple[Equilibria, None]:
        pinned = replace(whole, pins=whole.pins & own[0][:, None, None])
        new = newton.in_levels(pinned, own[1], start, active & ~found.countless)
        return _with(found, new[None], whole.scale), None

    return lax.scan(search, found, (jnp.array(present), levels))[0]


def _from_random_states(
    system: AutonomousSystem, found: Equilibria, start: State, scale: PerRun, active: Mask
) -> Equilibria:
    """With the equilibria that are found from states with any numbers in every row."""
    shares = 10 ** (-4 * np.random.default_rng(0).uniform(size=(4 * _STARTS, len(start), 1)) ** 2)

    def search(found: Equilibria, share: Array) -> tuple[Equilibria, None]:
        guess = jnp.where(system.structure.counters[:, None], start, share * scale)
        new = newton.in_state(system, guess, scale, active & ~found.countless)
        return _with(found, new[None], scale), None

    return lax.cond(
        active.any(), lambda: lax.scan(search, found, jnp.array(shares))[0], lambda: found
    )
