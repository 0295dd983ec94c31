"""The disease-free state: where the uninfected come to rest while the infected are held at zero.

R0 is taken there, and the search for endemic equilibria starts there. A population that grows or
shrinks for ever never comes to rest, and is said to *drift*. Its proportions still settle, and a
second search finds those (`drift.py`).

A state has the shape (rows, runs), with a *row* for each compartment or stratum of one. A *run* is
one set of the model's values. A *counter* is a row that no rate depends on, such as the dead.
*Infection from outside*, such as imported cases, goes on even when nobody is infected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from epijax.analysis.autonomous import TINY_SHARE, AutonomousSystem, distribute
from epijax.analysis.equilibria.drift import NEGLIGIBLE_RATE, Drift, no_susceptibles_left
from epijax.analysis.steady_state import RateFunction, SteadyState, find_steady_state, rate_scale
from epijax.numerics.linalg import (
    identity_like,
    invert,
    jacobian,
    matvec,
    population_scale,
    select_runs,
)
from epijax.numerics.shapes import Count, Mask, State


class DiseaseFree(NamedTuple):
    """What became of the uninfected, with the infected held at zero.

    Attributes:
        rest: The state at which they come to rest, in the runs where they have `settled`.
        r0_state: The state at which R0 is taken, in the runs that `has_r0_state` marks. It is
            `rest`, with two exceptions. A population that drifts is taken at its settled
            proportions, scaled to its initial size. A population in which everyone ends up immune,
            with no births, is taken as it started.
        exists: Whether `rest` is an equilibrium also when the infected are not held at zero. It is
            not if there is infection from outside, such as imported cases.
    """

    rest: State
    settled: Mask
    r0_state: State
    has_r0_state: Mask
    exists: Mask


class _Passes(NamedTuple):
    """The search in up to two passes: one for rest, and one for proportions in runs that drift.

    Attributes:
        first: Where the first pass ended.
        latest: Where each run's last pass ended.
        drift: Which populations drift, as judged from the first pass.
        running: The runs that need another pass.
        passes: How many passes have been made.
    """

    first: SteadyState
    latest: SteadyState
    drift: Drift
    running: Mask
    passes: Count


def initial_without_infection(system: AutonomousSystem) -> State:
    """Return the initial state with the infected put back in the rows that they were infected from.

    So S = 990, I = 10 becomes S = 1000, I = 0. If an infected row has several sources, its people
    are split in proportion to the sources' sizes. An infected row with no source, such as free
    virus, is just emptied.
    """
    structure, y = system.structure, system.block.initial
    sources, infected = np.nonzero(structure.sources)
    returned = distribute(y, infected, sources, y[sources])
    return jnp.where(structure.infected[:, None], 0, y + returned)


def find_disease_free(
    system: AutonomousSystem, active: Mask, *, quick: bool = False, outside: bool = False
) -> DiseaseFree:
    """Return the state at which the uninfected come to rest, from `initial_without_infection`.

    Its `r0_state` can be differentiated in the system's values.

    Args:
        active: The runs to search.
        quick: Whether to leave out the search for a drifting population's proportions, so that far
            less is compiled. A run then has no `r0_state` if it grows for ever or loses all its
            susceptibles.
        outside: Whether infection from outside goes on. R0 is taken without it.
    """
    system = system if outside else system.without_outside_infection()
    structure, detached = system.structure, system.without_gradients()
    start = initial_without_infection(system)
    origin, scale = lax.stop_gradient(start), population_scale(start)
    if structure.at_rest and not (outside and structure.outside.any()):
        # Written so that a rate of NaN, from dividing by an empty group, counts as zero.
        still = ~(abs(detached.rates(origin)) > 0).any(axis=0)
        return DiseaseFree(start, still, start, still, still)
    if quick:
        first = last = find_steady_state(_uninfected_rates(detached), origin, scale, active)
        drift = Drift.none(origin)
    else:
        first, last, drift, *_ = _search_in_two_passes(detached, origin, active)
    (rest, settled), (end, found) = first, last
    y = _differentiable_state(system, start, (last, drift))

    # If the susceptibles ran out and nothing replaces them, R0 is taken at the start instead.
    growing_or_renewing = (drift.zoom > 1) | (drift.renews & (end > 1e-9 * scale))
    births = drift.births | growing_or_renewing.any(axis=0)
    use_start, rates = no_susceptibles_left(structure, origin, end) & ~births, detached.rates(rest)
    if quick:
        found &= ~use_start & jnp.isfinite(rates).all(axis=0)
    r0_state = jnp.where(use_start | ~found, start, y)
    stays_uninfected = (abs(rates) <= 1e-25 * scale) | ~structure.infected[:, None]
    return DiseaseFree(rest, settled, r0_state, found, settled & stays_uninfected.all(axis=0))


def _uninfected_rates(system: AutonomousSystem) -> RateFunction:
    """Return the system's rate function with the infected held at zero, and the counters still.

    A tiny amount is added to the other rows, so that an empty group does not give 0 / 0. The
    negligible rates that this causes are set to zero, but keep their derivatives.
    """
    structure, scale = system.structure, population_scale(system.block.initial)
    free = ~(structure.infected | structure.counters)[:, None]

    def rates(y: State) -> State:
        y = jnp.where(structure.infected[:, None], 0, y + free * TINY_SHARE * scale)
        rates = jnp.where(free, system.rates(y) + system.restoring_rates(y), 0)
        return rates - lax.stop_gradient(jnp.where(abs(rates) < NEGLIGIBLE_RATE * scale, rates, 0))

    return rates


def _search_in_two_passes(system: AutonomousSystem, start: State, active: Mask) -> _Passes:
    """Return the state of rest, and the settled proportions in the runs that turn out to drift.

    Both passes are rounds of one loop, so that `find_steady_state` is compiled once.
    """

    def one_pass(search: _Passes) -> _Passes:
        """Search once for rest. After the first pass, mark the drifting runs for a second."""
        first, latest, drift, running, passes = search
        rates = drift.rates_of_proportions(_uninfected_rates(system), start)
        new = find_steady_state(
            rates, drift.guess(start, latest.y), population_scale(start), running
        )
        latest = select_runs(running, new, latest)
        first = select_runs(passes == 0, new, first)
        may_drift = running & (~new.settled | (new.y < 1e-9 * start).any(axis=0))
        drift = lax.cond(
            (passes == 0) & may_drift.any(), lambda: Drift.of(system, start, new.y), lambda: drift
        )
        return _Passes(first, latest, drift, running & (drift.zoom != 1).any(axis=0), passes + 1)

    unsettled = SteadyState(start, jnp.zeros_like(active))
    before = _Passes(unsettled, unsettled, Drift.none(start), active, jnp.int32(0))
    return lax.while_loop(lambda s: s.running.any() & (s.passes < 2), one_pass, before)


@jax.custom_jvp
def _differentiable_state(
    system: AutonomousSystem, start: State, found: tuple[SteadyState, Drift]
) -> State:
    """Return the state in `found` unchanged, but with derivatives in `system` and `start`."""
    return found[0].y


@_differentiable_state.defjvp
def _differentiable_state_jvp(primals: PyTree, tangents: PyTree) -> tuple[State, State]:
    """Return the state and its tangent, from a few long implicit steps of the linearised system.

    The implicit function theorem would not do, since the Jacobian is singular where there are many
    states of rest. The steps begin at the tangent of `start`, and keep its component along that
    family of states: a larger closed population, for example, stays larger.
    """
    system, origin, ((end, settled), drift) = primals
    matrix = jacobian(drift.rates_of_proportions(_uninfected_rates(system), origin), end)
    inverse, _ = invert(1e-8 * rate_scale(matrix) * identity_like(end) - matrix)

    def rates(system: AutonomousSystem, start: State) -> State:
        return drift.rates_of_proportions(_uninfected_rates(system), start)(end)

    _, forcing = jax.jvp(rates, (system, origin), tuple(tangents[:2]))

    def step(_: int, tangent: State) -> State:
        change = matvec(inverse, forcing + matvec(matrix, tangent))
        return tangent + jnp.where(settled, change, 0)

    return end, lax.fori_loop(0, 5, step, tangents[1])
