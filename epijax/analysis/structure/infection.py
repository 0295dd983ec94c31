"""The structure of infection in a model, found once for all the runs of a job.

The analyses (R0, equilibria, bifurcation) need to know which compartments are infected, where their
people came from, which strains there are and which totals are conserved. In SEIR with a count of
deaths D: E and I are infected, new infections enter E, S is their source, D is a counter, and there
is one strain. All this is concluded before anything is compiled, from `Links`: boolean masks and
matrices that say which rows act on which.

- A *row* of the state is a compartment, or one stratum of it, such as an age group.
- A *run* is one set of the model's values, and a *job* computes many runs. `spans` has, for each
  value that differs between the runs, an array of numbers that covers its range.
- *Infection from outside* flows into the infected even when nobody is infected, as imported cases
  do.
"""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from epijax.analysis.structure.field_links import FieldProber
from epijax.analysis.structure.flow_links import FlowReader
from epijax.analysis.structure.links import (
    Links,
    RowRelation,
    RowSubset,
    boolean_product,
    compartment_of_rows,
    reachability,
)
from epijax.dynamics.problem import Problem
from epijax.errors import InputError
from epijax.model.ranges import Probes
from epijax.model.system import MAX_DENSE, System
from epijax.pytree import pytree, static


@dataclass(frozen=True, eq=False)
class InfectionStructure:
    """Masks and matrices over the rows of the state, which are static in a compiled program.

    Attributes:
        compartments: The infected compartments: those that the model lists, and any unlisted ones
            that pass on infection, such as free virus.
        infected: The rows of those compartments.
        entries: The infected rows that new infections enter.
        counters: Uninfected rows that nothing depends on, such as the dead. They may grow for ever
            while the other rows are at equilibrium, so they are left out of equilibria.
        sources: `sources[s, i]` if the people in the infected row `i` were infected out of `s`.
        strains: Groups of infected rows that can be present without the others.
        feeds: Among the infected rows alone, `feeds[i, j]` if the flow into `i` rises with `j`.
        absorbing: Whether there is one strain, and an uninfected row other than a counter only ever
            grows while the strain is present. There is then no equilibrium with infection.
        unnamed: The `entries` whose new infections name no source, as in `-> I: beta*S*I`.
        at_rest: Whether nothing changes when nobody is infected, apart from infection from outside.
        outside: The infected rows that gain when nobody is infected, as by imported cases.
        outside_sources: `outside_sources[s, i]` if such a gain of `i` is taken from `s`, though no
            single flow names both.
        divides_by_state: Whether new infections fall as some uninfected row rises, as they do when
            divided by the population.
        may_relapse: Susceptible compartments that fill from the infected, and flow back into them
            without being infected again.
    """

    compartments: tuple[str, ...]
    infected: RowSubset
    entries: RowSubset
    counters: RowSubset
    sources: RowRelation
    strains: tuple[RowSubset, ...]
    feeds: Bool[np.ndarray, "infected infected"]
    absorbing: bool
    unnamed: RowSubset
    at_rest: bool
    outside: RowSubset
    outside_sources: RowRelation
    divides_by_state: bool
    may_relapse: tuple[str, ...]

    @cached_property
    def identity(self) -> str:
        """A hash of all the fields, by which structures are compared and programs are cached."""
        parts = [np.asarray(getattr(self, field.name)).tobytes() for field in fields(self)]
        return hashlib.sha256(b" ".join(parts)).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InfectionStructure) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)


@pytree
class ModelFacts:
    """All that the analyses know of a model before they run.

    The `structure` is static, so a change in it compiles a new program. The other two fields are
    traced arrays.

    Attributes:
        conserved: A projection P such that `change - P @ change` alters no conserved total, such as
            the size of a closed population. Where possible, P corrects only the rows that infection
            takes people from. None if nothing is conserved.
        dead_ends: The infected rows that nobody leaves, in at least some runs.
    """

    structure: InfectionStructure = static()
    conserved: Float[ArrayLike, "rows rows"] | None
    dead_ends: Bool[ArrayLike, " rows"]

    @classmethod
    def of(cls, problem: Problem, spans: Probes) -> Self:
        """Return the facts about a problem's model that hold over all the runs within the `spans`.

        Raises:
            InputError: The model lists no infected compartments, or is too large to analyse.
        """
        system = problem.equations.system
        reader = _link_reader(problem, spans)
        compartments, infected, links = _with_all_infected(system, reader)
        entries = links.entries
        if system.model.new_infections is None and not entries.any():
            # Infection is taken to enter at the first stages: those with no earlier one.
            reaches = reachability(links.feeds & np.outer(infected, infected))
            entries = infected & ~(reaches & ~reaches.T).any(axis=1)
        counters, sources = (
            ~infected & ~links.read,
            _infection_sources(links, infected, compartment_of_rows(system)),
        )
        totals, strains = (
            reader.conserved_totals(~counters),
            _find_strains(links, infected, entries),
        )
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
        preferred_rows = [links.drawn_on, ~infected, np.ones_like(infected)]
        return cls(structure, _conserved_projection(totals, preferred_rows), links.dead_ends)


def require_all_infected_listed(problem: Problem, spans: Probes) -> None:
    """Raise InputError if a compartment passes on infection, but is not listed as infected."""
    system = problem.equations.system
    compartments, _, _ = _with_all_infected(system, _link_reader(problem, spans))
    unlisted = [name for name in compartments if name not in system.model.infected]
    if unlisted:
        names = " and ".join(unlisted)
        raise InputError(
            f"infection passes from the infected through {names} to new cases; add {names} to "
            "`infected`"
        )


def _link_reader(problem: Problem, spans: Probes) -> FlowReader | FieldProber:
    """Return a finder of the model's links: a reader of its flows, or else a prober of its code.

    Raises:
        InputError: The model lists no infected compartments, or is too large to analyse.
    """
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
    if problem.calibration:  # Its values are not known yet, and any positive ones will do.
        spans = {**spans, problem.calibration.key: np.array([0.05, 0.1])}
    return FlowReader(problem, spans)


def _with_all_infected(
    system: System, reader: FlowReader | FieldProber
) -> tuple[tuple[str, ...], RowSubset, Links]:
    """Return the names of all infected compartments, their rows, and the links for those rows.

    An unlisted compartment counts as infected if the infected feed it and it causes infection by
    itself, as free virus does. Susceptible compartments never count, nor do compartments that the
    susceptible enter without infection, such as the vaccinated. Adding a compartment changes the
    links, so the test is repeated until none is added.
    """
    compartment_of, names = compartment_of_rows(system), system.model.compartments
    infected = np.isin(np.arange(system.size), system.rows_of(system.model.infected))
    while True:
        links = reader.links(infected)
        susceptible = np.isin(compartment_of, compartment_of[links.infects.any(axis=1)])
        unlisted = links.drivers & ~susceptible
        if unlisted.any():
            fed = reachability(links.feeds & ~susceptible[:, None])[:, infected].any(axis=1)
            unlisted &= fed & ~links.feeds_at_zero[:, susceptible].any(axis=1)
        if not unlisted.any():
            return (
                tuple(names[number] for number in np.unique(compartment_of[infected])),
                infected,
                links,
            )
        infected = infected | np.isin(compartment_of, compartment_of[unlisted])


def _may_relapse(system: System, links: Links, infected: RowSubset) -> tuple[str, ...]:
    """Return the susceptible compartments whose flow into the infected looks like relapse.

    Such a compartment fills from the infected alone, and flows into them even when nobody is
    infected. An example is an R that can both be reinfected and relapse. If every susceptible
    compartment has such a flow, the flows are taken for infection from outside, and the result is
    empty.
    """
    compartment_of, sources = compartment_of_rows(system), np.any(links.infects, axis=1)
    if np.isin(compartment_of[sources], compartment_of[links.drivers]).all():
        return ()
    rows = sources & links.drivers & links.feeds[:, infected].any(axis=1)
    rows &= ~links.feeds_at_zero[:, ~infected].any(axis=1)
    return tuple(system.model.compartments[number] for number in np.unique(compartment_of[rows]))


def _infection_sources(
    links: Links, infected: RowSubset, compartment_of: np.ndarray
) -> RowRelation:
    """Return a matrix that is true at [s, i] if the people in row i were infected out of s.

    A later stage of infection inherits the sources of the nearest earlier stages: in SEIR, I
    inherits S from E. People are taken to have stayed in their own group. So progression between
    compartments is followed first, and ageing and travel only for rows that still have no source.

    Args:
        compartment_of: For each row, the position of its compartment.
    """
    rows = np.flatnonzero(infected)
    sources, passes = links.infects[:, rows], links.passes[np.ix_(rows, rows)]
    onward = passes & ~passes.T & (compartment_of[rows, None] != compartment_of[rows])
    for steps in (onward, passes):
        known = np.any(sources, axis=0)
        if known.all():
            break
        earlier = reachability(steps & ~known[:, None]) & known
        leads = reachability(passes)
        nearest = earlier & ~boolean_product(earlier, leads & ~leads.T)
        sources = boolean_product(sources, nearest.T)
    all_sources = np.zeros_like(links.infects)
    all_sources[:, rows] = sources
    return all_sources


def _find_strains(links: Links, infected: RowSubset, entries: RowSubset) -> tuple[RowSubset, ...]:
    """Return the strains: groups of infected rows that keep each other going by new infections.

    A strain is a strongly connected component of the graph `links.feeds` that contains a cycle and
    one of the `entries`, the rows that new infections enter. The components are first taken with
    nobody infected, where one strain does not yet act on another. Two more kinds of group are then
    added: one that feeds itself only once infection is present, and one that only infection from
    outside feeds.
    """
    rows = np.flatnonzero(infected)
    found: list[RowSubset] = []
    taken = np.zeros(len(rows), bool)
    for all_feeds in (links.feeds_at_zero, links.feeds):
        feeds = all_feeds[np.ix_(rows, rows)]
        reaches = reachability(feeds)
        groups = reaches & reaches.T
        for entry in np.flatnonzero(entries[rows] & (feeds & groups).any(axis=1)):
            if not (groups[entry] & taken).any():
                found.append(groups[entry])
                taken |= groups[entry]
    outside = links.outside[rows]
    reached = reaches[:, outside].any(axis=1)
    if not found and not outside.any():  # No loop was seen, so all entries count as one strain.
        found = [entries[rows]] if entries.any() else []
    elif outside.any() and not (reached & taken).any():
        found.append(outside)
    return tuple(np.isin(np.arange(len(infected)), rows[group]) for group in found)


def _conserved_projection(totals: np.ndarray, preferred_rows: list[RowSubset]) -> np.ndarray | None:
    """Return a projection P, (rows, rows), such that `change - P @ change` keeps all `totals`.

    `preferred_rows` lists sets of rows, best first. `P @ change` is non-zero only in the first set
    whose rows can correct every total. The result is None if nothing is conserved.

    Args:
        totals: The weights of each conserved total, by (total, row).
    """
    if not len(totals):
        return None
    totals = np.linalg.qr(totals.T)[0].T
    totals[abs(totals) < 1e-11] = 0
    for rows in preferred_rows:
        if np.linalg.matrix_rank(totals * rows, 1e-8) == len(totals):
            return np.linalg.pinv(totals * rows) @ totals * rows[:, None]
    return None
