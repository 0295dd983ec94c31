"""The state without infection."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from epijax.analysis.autonomous import TRACE, AutonomousSystem, shared_out
from epijax.analysis.equilibria.drift import NOTHING, Drift, drained
from epijax.analysis.steady_state import Rest, System, pace, settle
from epijax.numerics.linalg import identity, invert, jacobian, multiply, population, select_runs
from epijax.numerics.shapes import Count, Mask, State

_Found = tuple[State, Mask, Drift]


class DiseaseFree(NamedTuple):
    """The infected held at zero, and the others left to come to rest.

    Attributes:
        rest: Where they do, if `settled`.
        naive: The state that R0 is taken at, if `found`. It is `rest`, but a population that grows
            or shrinks for ever has its settled proportions and its initial size. If everyone ends
            up immune, with no births, it is the state they started from.
        exists: Whether `rest` is an equilibrium without the holding.
    """

    rest: State
    settled: Mask
    naive: State
    found: Mask
    exists: Mask


class _Search(NamedTuple):
    """`rest` is where the first pass ended. A second, for runs that drift, settles proportions."""

    rest: Rest
    latest: Rest
    drift: Drift
    open_: Mask
    passes: Count


def held(system: AutonomousSystem) -> System:
    structure, scale = system.structure, population(system.block.initial)
    free = ~(structure.infected | structure.counters)[:, None]

    def rates(y: State) -> State:
        y = jnp.where(structure.infected[:, None], 0, y + free * TRACE * scale)
        rates = jnp.where(free, system.rates(y) + system.anchor(y), 0)
        return rates - lax.stop_gradient(jnp.where(abs(rates) < NOTHING * scale, rates, 0))

    return rates


def disease_free(
    system: AutonomousSystem, active: Mask, *, quick: bool = False, outside: bool = False
) -> DiseaseFree:
    """The state at which the uninfected come to rest.

    Args:
        quick: Far less is compiled, and a run is not `found` if it drifts or is drained.
        outside: Whether infection from outside goes on. R0 is taken without it.
    """
    system = system if outside else system.without_outside()
    structure, fixed, start = system.structure, system.constant(), moved_back(system)
    origin, scale = lax.stop_gradient(start), population(start)
    if structure.at_rest and not (outside and structure.outside.any()):
        # A rate is NaN where it divides by an empty group.
        still = ~(abs(fixed.rates(origin)) > 0).any(axis=0)
        return DiseaseFree(start, still, start, still, still)
    if quick:
        first = last = settle(held(fixed), origin, scale, active)
        drift = Drift.none(origin)
    else:
        first, last, drift, *_ = _search(fixed, origin, active)
    (rest, settled), (end, found) = first, last
    y = _differentiable(system, start, (end, found, drift))

    births = drift.births | ((drift.zoom > 1) | (drift.renews & (end > 1e-9 * scale))).any(axis=0)
    at_start, rates = drained(structure, origin, end) & ~births, fixed.rates(rest)
    if quick:
        found &= ~at_start & jnp.isfinite(rates).all(axis=0)
    naive = jnp.where(at_start | ~found, start, y)
    stays = (abs(rates) <= 1e-25 * scale) | ~structure.infected[:, None]
    return DiseaseFree(rest, settled, naive, found, settled & stays.all(axis=0))


@jax.custom_jvp
def _differentiable(system: AutonomousSystem, start: State, found: _Found) -> State:
    """The state found, as a function of `system` and `start`."""
    return found[0]


@_differentiable.defjvp
def _derivative(primals: PyTree, tangents: PyTree) -> tuple[State, State]:
    """A few more steps of the search converge the derivatives as well."""
    system, origin, (end, settled, drift) = primals
    matrix = jacobian(drift.steadied(held(system), origin), end)
    inverse, _ = invert(1e-8 * pace(matrix) * identity(end) - matrix)

    def rates(system: AutonomousSystem, start: State) -> State:
        return drift.steadied(held(system), start)(end)

    _, push = jax.jvp(rates, (system, origin), tuple(tangents[:2]))

    def refine(_: int, change: State) -> State:
        return change + jnp.where(settled, multiply(inverse, push + multiply(matrix, change)), 0)

    return end, lax.fori_loop(0, 5, refine, tangents[1])


def _search(system: AutonomousSystem, start: State, active: Mask) -> _Search:
    """Both passes are one loop, so that `settle` is compiled once."""

    def advance(search: _Search) -> _Search:
        rest, latest, drift, open_, passes = search
        steady = drift.steadied(held(system), start)
        new = settle(steady, drift.guess(start, latest.y), population(start), open_)
        latest = select_runs(open_, new, latest)
        rest = select_runs(passes == 0, new, rest)
        suspect = open_ & (~new.settled | (new.y < 1e-9 * start).any(axis=0))
        drift = lax.cond(
            (passes == 0) & suspect.any(), lambda: Drift.of(system, start, new.y), lambda: drift
        )
        return _Search(rest, latest, drift, open_ & (drift.zoom != 1).any(axis=0), passes + 1)

    unsettled = Rest(start, jnp.zeros_like(active))
    first = _Search(unsettled, unsettled, Drift.none(start), active, jnp.int32(0))
    return lax.while_loop(lambda s: s.open_.any() & (s.passes < 2), advance, first)


def moved_back(system: AutonomousSystem) -> State:
    """The initial state with the infected back in their sources, in proportion to their sizes."""
    structure, y = system.structure, system.block.initial
    sources, infected = np.nonzero(structure.sources)
    returned = shared_out(y, infected, sources, y[sources])
    return jnp.where(structure.infected[:, None], 0, y + returned)
