"""All equilibria with infection.

Each strain is scanned alone, with one of its compartments pinned (`scan.py`). A scan that follows
its curve to the end vouches for that strain's equilibria. If it cannot, another compartment is
pinned. Equilibria of several strains together, and those of a strain that no scan could vouch for,
are sought by Newton's method from many starts, which proves nothing about those it does not find.
"""

from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.analysis.links import Rows, owners_of
from epijax.analysis.pinned import PerPin, Pinned
from epijax.analysis.scan import LOWEST, PER_SCAN, Scan
from epijax.analysis.settle import pace
from epijax.analysis.structure import Structure
from epijax.analysis.system import Frozen
from epijax.errors import InputError
from epijax.solve.linalg import identity, jacobian
from epijax.solve.request import select
from epijax.solve.shapes import Count, Mask, State

MAX_STRAINS = 4

_MOST_PINS = 4  # For one strain.
_STARTS = 16
_NEWTON_STEPS = 40
_States = Float[Array, "branches rows runs"]


class Equilibria(NamedTuple):
    """What the search found.

    Attributes:
        states: In order of rising infection, and padded with NaN.
        scanned: Whether every strain's scan was complete.
        countless: Whether they form a continuum, or are more than there is room for.
    """

    states: _States
    scanned: Mask
    countless: Mask


def branches(structure: Structure) -> int:
    """How many equilibria there is room for."""
    if (strains := len(structure.strains)) > MAX_STRAINS:
        raise InputError(
            f"endemic: the model has {strains} strains that can circulate apart; the limit is "
            f"{MAX_STRAINS}"
        )
    return PER_SCAN + 2 ** max(strains, 1) - 2


def equilibria(system: Frozen, start: State, active: Mask, *, quick: bool = False) -> Equilibria:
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
    tries = [(i, pin) for i, own in enumerate(strains) for pin in _pins(structure, own, owners)]

    def scan(
        carry: tuple[Equilibria, Bool[Array, "strains runs"]], own: tuple[Count, Array]
    ) -> tuple[tuple[Equilibria, Bool[Array, "strains runs"]], None]:
        (found, complete), (strain, pin) = carry, own
        needed = active & ~complete[strain] & ~found.countless
        new = Scan(Pinned(system, pin[None, :, None], scale, rate), largest).zeros(start, needed)
        found = _with(found._replace(countless=found.countless | new.countless), new.states)
        return (found, complete.at[strain].set(complete[strain] | new.complete)), None

    unscanned = jnp.zeros((len(strains), len(active)), bool)
    numbers, pins = map(jnp.array, zip(*tries, strict=True))
    (found, complete), _ = lax.scan(scan, (found, unscanned), (numbers, pins))
    found = found._replace(scanned=complete.all(axis=0))
    if len(strains) > 1 or not quick:
        found = _from_many_starts(
            Pinned(system, jnp.array(strains)[..., None], scale, rate), found, start, active
        )
    order = jnp.argsort(found.states[:, structure.infected].sum(axis=1), axis=0)
    return found._replace(states=jnp.take_along_axis(found.states, order[:, None], axis=0))


def _pins(structure: Structure, strain: Rows, owners: np.ndarray) -> list[Rows]:
    """What to pin of a strain, best first.

    The rest settles surely if nothing in it feeds itself. So a compartment that does is pinned, as
    the infectious under reinfection, or the strain's total if several do, or else its entry.
    """
    entries, feeding = (
        np.unique(owners[strain & own]) for own in (structure.entries, structure.self_feeding)
    )
    order = dict.fromkeys([*feeding, *entries[:1], *np.unique(owners[strain])])
    pins = [strain & (owners == own) for own in order][: _MOST_PINS - 1]
    if len(order) > 1:
        pins.insert(0 if len(feeding) > 1 else len(pins), strain)
    return pins


def _with(found: Equilibria, new: _States) -> Equilibria:
    """With those of the `new` states that it does not yet hold."""
    states = jnp.concatenate([found.states, new])
    size = abs(states).max(axis=1, keepdims=True)
    alike = (abs(states[:, None] - states) <= 1e-7 * states + 1e-20 * size).all(axis=2)
    repeated = (alike & np.tri(len(states), k=-1, dtype=bool)[..., None]).any(axis=1)
    states = jnp.where(repeated[:, None], jnp.nan, states)
    order = jnp.argsort(jnp.isnan(states[:, 0]), axis=0)
    kept, spare = jnp.split(
        jnp.take_along_axis(states, order[:, None], axis=0), [len(found.states)]
    )
    return found._replace(states=kept, countless=found.countless | ~jnp.isnan(spare[0, 0]))


def _from_many_starts(whole: Pinned, found: Equilibria, start: State, active: Mask) -> Equilibria:
    """With the equilibria that Newton's method finds for each set of strains, pinned in total.

    Most starts lie around the levels at which the strains are found alone, and the rest anywhere.
    """
    count = len(whole.pins)
    sets = [own for size in range(count) for own in combinations(range(count), size + 1)]
    present = np.repeat([np.isin(range(count), own) for own in sets], _STARTS, axis=0)
    # A low-discrepancy sequence: the fractional parts of multiples of irrational numbers.
    spread = np.arange(len(present))[:, None] * np.sqrt([2, 3, 5, 7][:count]) % 1
    anywhere = (np.arange(len(present)) % 3 == 2) | (present.sum(axis=1) == 1)
    totals = jnp.stack([whole.totals(state) for state in found.states])
    alone = jnp.nan_to_num(totals).max(axis=0)
    usual = jnp.log(jnp.where(alone > 0, alone, 0.01 * whole.scale))

    def search(found: Equilibria, own: tuple[Array, Array, Array]) -> tuple[Equilibria, None]:
        present, spread, anywhere = own
        wide = jnp.log(whole.scale) + jnp.where(present.sum() == 1, 24, 14) * spread[:, None] - 14
        level = jnp.where(anywhere, wide, usual + 0.5 - 4 * spread[:, None])
        needed = active & ~found.countless & ((present.sum() > 1) | ~found.scanned)
        pinned = Pinned(whole.system, whole.pins & present[:, None, None], whole.scale, whole.rate)
        return _with(found, _newton(pinned, level, start, needed)[None]), None

    return lax.scan(search, found, (jnp.array(present), jnp.array(spread), jnp.array(anywhere)))[0]


def _newton(pinned: Pinned, level: PerPin, start: State, active: Mask) -> State:
    """The equilibrium that Newton's method in the levels reaches from these, or NaN."""
    used = pinned.pins.any(axis=1)

    def step(carry: tuple[PerPin, State, Mask, Mask, int]) -> tuple[PerPin, State, Mask, Mask, int]:
        level, y, open_, done, count = carry
        point = pinned.at(level, y, open_, near=False, most=60)
        slope = jnp.where(used & used[:, None], point.slope, identity(level))
        change = -jnp.linalg.solve(jnp.moveaxis(slope, -1, 0), point.growth.T[..., None])[..., 0].T
        arrived = point.settled & ((abs(change) < 1e-10) | (point.sign == 0)).all(axis=0)
        # No level changes more than eightfold. Levels with no state of rest are mostly too high.
        change = jnp.log1p(change / jnp.maximum(1, jnp.maximum(change / 7, -change / 0.875).max(0)))
        level = level + jnp.where(used, jnp.where(point.settled, change, -1), 0)
        going = open_ & ~arrived & (level > jnp.log(LOWEST * pinned.scale)).all(axis=0)
        return level, select(open_ & point.settled, point.y, y), going, done | arrived, count + 1

    _, y, _, done, _ = lax.while_loop(
        lambda carry: carry[2].any() & (carry[4] < _NEWTON_STEPS),
        step,
        (level, start, active, jnp.zeros_like(active), 0),
    )
    return jnp.where(done, jnp.maximum(y, 0), jnp.nan)
