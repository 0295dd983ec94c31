"""The structure of infection in a model, found once for all the runs of a job."""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from epijax.analysis.structure.field_links import FieldProber
from epijax.analysis.structure.flow_links import FlowReader
from epijax.analysis.structure.links import Links, Pairs, Rows, closure, joined, owners_of
from epijax.dynamics.problem import Problem
from epijax.errors import InputError
from epijax.model.ranges import Probes
from epijax.model.system import MAX_DENSE, System
from epijax.pytree import pytree, static


@dataclass(frozen=True, eq=False)
class InfectionStructure:
    """Masks and matrices over the rows of the state. `Links` explains those that it has too.

    Attributes:
        compartments: The infected compartments: those declared, and any that infect all the same.
        infected: Their rows.
        counters: Uninfected rows that nothing depends on, such as the dead. They may grow for ever
            while the rest is at equilibrium, so they are left out of equilibria.
        sources: `sources[s, i]` if the people in the infected `i` were infected out of `s`.
        strains: Groups of infected rows that can be present without the others.
        feeds: Those of `Links`, among the infected rows alone.
        absorbing: Whether a row other than a counter only ever gains, so that there is no
            equilibrium with infection.
        may_relapse: Susceptible compartments that fill from the infected, and flow back into them
            without being infected again.
    """

    compartments: tuple[str, ...]
    infected: Rows
    entries: Rows
    counters: Rows
    sources: Pairs
    strains: tuple[Rows, ...]
    feeds: Bool[np.ndarray, "infected infected"]
    absorbing: bool
    unnamed: Rows
    at_rest: bool
    outside: Rows
    outside_sources: Pairs
    divides_by_state: bool
    may_relapse: tuple[str, ...]

    @cached_property
    def identity(self) -> str:
        parts = [np.asarray(getattr(self, field.name)).tobytes() for field in fields(self)]
        return hashlib.sha256(b" ".join(parts)).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InfectionStructure) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)


@pytree
class Probed:
    """A model's structure, read from its flows, or found by probes if it is a Python field.

    Attributes:
        conserved: Projects a change of state onto its part that alters a conserved total, and
            puts that part in compartments that infection draws on. None if nothing is conserved.
        dead_ends: The infected rows that nobody leaves, for some of the values that vary.
    """

    structure: InfectionStructure = static()
    conserved: Float[ArrayLike, "rows rows"] | None
    dead_ends: Bool[ArrayLike, " rows"]

    @classmethod
    def of(cls, problem: Problem, spans: Probes) -> Self:
        system = problem.equations.system
        reader = _reader(problem, spans)
        compartments, infected, links = _with_all_infected(system, reader)
        entries, owners = links.entries, owners_of(system)
        if system.model.new_infections is None and not entries.any():
            reaches = closure(links.feeds & np.outer(infected, infected))
            entries = infected & ~(reaches & ~reaches.T).any(axis=1)
        counters, sources = ~infected & ~links.read, _sources(links, infected, owners)
        totals, strains = reader.totals(~counters), _strains(links, infected, entries)
        # In a closed population, those infected from outside must have come from somewhere.
        closed = links.outside & (abs(totals) > 1e-9 * abs(totals).max(initial=0)).any(axis=0)
        outside_sources = sources & links.outside_sources
        outside_sources |= sources & closed & ~outside_sources.any(axis=0)
        structure = InfectionStructure(
            compartments=compartments,
            infected=infected,
            entries=entries,
            counters=counters,
            sources=sources,
            strains=strains,
            feeds=links.feeds[np.ix_(infected, infected)],
            absorbing=bool((links.filling & ~infected & ~counters).any() and len(strains) == 1),
            unnamed=links.unnamed,
            at_rest=links.at_rest,
            outside=links.outside,
            outside_sources=outside_sources,
            divides_by_state=links.divides_by_state,
            may_relapse=_may_relapse(system, links, infected),
        )
        homes = [links.drawn_on, ~infected, np.ones_like(infected)]
        return cls(structure, _projection(totals, homes), links.dead_ends)


def require_all_infected_listed(problem: Problem, spans: Probes) -> None:
    """Refuse a model in which a compartment infects, and is not listed as infected."""
    system = problem.equations.system
    compartments, _, _ = _with_all_infected(system, _reader(problem, spans))
    if unlisted := [name for name in compartments if name not in system.model.infected]:
        names = " and ".join(unlisted)
        raise InputError(
            f"infection passes from the infected through {names} to new cases; add {names} to "
            "`infected`"
        )


def _reader(problem: Problem, spans: Probes) -> FlowReader | FieldProber:
    system = problem.equations.system
    if not system.model.infected:
        raise InputError(
            'the model does not say which compartments are infected; add infected = ["I"] to it'
        )
    if system.size > MAX_DENSE:
        raise InputError(
            f"a run has {system.size:,} values, and the limit for analysis is {MAX_DENSE:,}; use "
            "fewer labels"
        )
    if not system.flows:
        return FieldProber(problem, spans)
    if problem.calibration:  # Any positive values stand for those that it will find.
        spans = {**spans, problem.calibration.key: np.array([0.05, 0.1])}
    return FlowReader(problem, spans)


def _with_all_infected(
    system: System, reader: FlowReader | FieldProber
) -> tuple[tuple[str, ...], Rows, Links]:
    """The infected compartments, their rows, and the links with those as the infected.

    A compartment counts as infected if the infected feed it and it infects by itself, as free
    virus does. One that is susceptible, or that the susceptible enter without infection, does not.
    """
    owners, names = owners_of(system), system.model.compartments
    infected = np.isin(np.arange(system.size), system.rows_of(system.model.infected))
    while True:
        links = reader.links(infected)
        susceptible = np.isin(owners, owners[links.infects.any(axis=1)])
        unlisted = links.drivers & ~susceptible
        if unlisted.any():
            fed = closure(links.feeds & ~susceptible[:, None])[:, infected].any(axis=1)
            unlisted &= fed & ~links.feeds_at_zero[:, susceptible].any(axis=1)
        if not unlisted.any():
            return tuple(names[own] for own in np.unique(owners[infected])), infected, links
        infected = infected | np.isin(owners, owners[unlisted])


def _may_relapse(system: System, links: Links, infected: Rows) -> tuple[str, ...]:
    """A force from outside would act on every susceptible compartment, and not on these alone."""
    owners, sources = owners_of(system), np.any(links.infects, axis=1)
    if np.isin(owners[sources], owners[links.drivers]).all():
        return ()
    rows = sources & links.drivers & links.feeds[:, infected].any(axis=1)
    rows &= ~links.feeds_at_zero[:, ~infected].any(axis=1)
    return tuple(system.model.compartments[own] for own in np.unique(owners[rows]))


def _sources(links: Links, infected: Rows, owners: np.ndarray) -> Pairs:
    """`[s, i]` if the people in `i` were infected out of `s`.

    A later stage has the sources of the nearest earlier ones. People are taken to have stayed in
    their own group, so ageing and travel are followed only for a row that nothing else leads to.
    """
    rows = np.flatnonzero(infected)
    sources, passes = links.infects[:, rows], links.passes[np.ix_(rows, rows)]
    onward = passes & ~passes.T & (owners[rows, None] != owners[rows])
    for steps in (onward, passes):
        if (known := np.any(sources, axis=0)).all():
            break
        earlier = closure(steps & ~known[:, None]) & known
        leads = closure(passes)
        sources = joined(sources, (earlier & ~joined(earlier, leads & ~leads.T)).T)
    whole = np.zeros_like(links.infects)
    whole[:, rows] = sources
    return whole


def _strains(links: Links, infected: Rows, entries: Rows) -> tuple[Rows, ...]:
    """The groups of infected rows that keep each other going, by way of new infections.

    They are told apart near zero infection, where one strain does not yet act on another. A group
    that feeds itself only at higher levels, or that only the outside feeds, is added to those.
    """
    rows = np.flatnonzero(infected)
    found: list[Rows] = []
    taken = np.zeros(len(rows), bool)
    for all_feeds in (links.feeds_at_zero, links.feeds):
        reaches = closure(feeds := all_feeds[np.ix_(rows, rows)])
        groups = reaches & reaches.T
        for entry in np.flatnonzero(entries[rows] & (feeds & groups).any(axis=1)):
            if not (groups[entry] & taken).any():
                found.append(groups[entry])
                taken |= groups[entry]
    outside = links.outside[rows]
    reached = reaches[:, outside].any(axis=1)
    if not found and not outside.any():  # As where a probe has seen no growth.
        found = [entries[rows]] * bool(entries.any())
    elif outside.any() and not (reached & taken).any():
        found.append(outside)
    return tuple(np.isin(np.arange(len(infected)), rows[group]) for group in found)


def _projection(totals: np.ndarray, homes: list[Rows]) -> np.ndarray | None:
    """The projection along the first of `homes` that can make up any change in the totals."""
    if not len(totals):
        return None
    totals = np.linalg.qr(totals.T)[0].T
    totals[abs(totals) < 1e-11] = 0
    for home in homes:
        if np.linalg.matrix_rank(totals * home, 1e-8) == len(totals):
            return np.linalg.pinv(totals * home) @ totals * home[:, None]
    return None
