"""The `Links` and the conserved totals of a model that is written as flows.

`Links` records which rows of the state act on which. From `S -> I: beta*S*I/N`, for example, it is
read that new infections take people from S into I, and that the flow into I rises with I.

- A *row* of the state is a compartment, or one stratum of it, such as an age group.
- A flow has an *entry* for each combination of its strata, with one source row and one target row.
  Either may be `NOWHERE`, as for births and deaths. (`Links.entries` is unrelated: it marks the
  rows that new infections enter.)
- A *move* is a flow between the strata of one compartment, such as ageing. Its entries have no
  source, and their rates are the net changes of their targets.
- An `AbstractValue` describes rates in all the runs of a job at once, where a *run* is one set of
  the model's values. It has bounds (`low`, `high`), values at random states (`samples`), and the
  rows that each rate `rises` and `falls` with. Those `RowSets` are integers, with one bit for each
  row.
"""

from collections.abc import Sequence

import numpy as np

from epijax.analysis.structure.abstract_flows import (
    NOWHERE,
    AbstractModel,
    Route,
    mask_as_row_set,
    routes_of,
    row_sets_as_masks,
)
from epijax.analysis.structure.abstract_values import AbstractValue, RowSets
from epijax.analysis.structure.links import (
    Links,
    RowRelation,
    RowSubset,
    compartment_of_rows,
    conserved_sums,
)
from epijax.dynamics.problem import Problem
from epijax.model.ranges import Probes

_MOST_SAMPLES = 64  # Drawn at once, which bounds the memory for a product with a matrix.


class FlowReader:
    """Reads the links and conserved totals of a model from its flows.

    The entries of all the flows are concatenated along one axis. Arguments such as `chosen` are
    boolean masks of shape (entries,), and `rates` has an abstract value for each entry.

    Args:
        spans: For each value that differs between the job's runs, numbers that span its range.
    """

    def __init__(self, problem: Problem, spans: Probes) -> None:
        self._problem, self._spans = problem, spans
        self._size = problem.equations.system.size
        self._routes = routes_of(problem.equations.system)
        self._model = AbstractModel(problem, spans)
        counts = [len(route.sources) for route in self._routes]
        # For each entry: the position of its flow, its two rows, and its flow's kind.
        self._flow = np.repeat(np.arange(len(counts)), counts)
        self._sources = np.concatenate([route.sources for route in self._routes])
        self._targets = np.concatenate([route.targets for route in self._routes])
        self._is_infection = np.repeat([route.is_infection for route in self._routes], counts)
        self._is_move = np.repeat([route.is_move for route in self._routes], counts)
        self._all_rates = self._rates(self._model)  # Over all states.

    def links(self, infected: RowSubset) -> Links:
        """Return the links that any run may have, with these rows as the infected."""
        sources, targets, rates = self._sources, self._targets, self._all_rates
        at_zero = self._rates(self._model, empty=infected)
        leaves, enters = _in_rows(sources, infected), _in_rows(targets, infected)
        nonzero, arrives = ~rates.is_zero, enters & ~leaves & ~self._is_move
        new_infections = nonzero & self._is_infection
        if not self._is_infection.any():  # None is listed: take arrivals that rise with infection.
            new_infections = nonzero & arrives & (rates.rises & mask_as_row_set(infected) != 0)
        drawn_on = ~infected & self._losses(rates)[:, infected].any(axis=1)

        # An infection that names no source takes people from the rows that it rises with and that
        # lose more as infection rises.
        def unnamed_sources(chosen: np.ndarray, rates: AbstractValue) -> RowRelation:
            """Return a matrix, true at [s, i] if a chosen entry from nowhere into i draws on s."""
            chosen = chosen & (sources == NOWHERE)
            return (self._union_by_row(targets[chosen], rates.rises[chosen]) & drawn_on).T

        named = new_infections & ~leaves & (sources != NOWHERE)
        infects = self._pairs(named).T | unnamed_sources(new_infections, rates)
        outside = arrives & ~at_zero.is_zero
        passes = self._pairs(nonzero & leaves & enters) | self._moves()
        passes |= self._passes_by_two_flows(infected, ~new_infections, loosely=not named.any())
        taken = outside
        if named.any():  # Then a flow from nowhere takes nobody, unless a flow out matches it.
            taken = self._matched(outside & (sources == NOWHERE), targets == NOWHERE, at_zero)
        return Links(
            entries=self._mask(targets[new_infections]),
            infects=infects | self._infections_that_are_off(infected, infects),
            passes=passes & np.outer(infected, infected),
            feeds=self._gains(rates),
            feeds_at_zero=self._gains(at_zero),
            read=self._union(rates.reads),
            drawn_on=drawn_on,
            drivers=self._drivers(infected, infects.any(axis=1), at_zero, outside),
            filling=self._filling(infected),
            dead_ends=self._dead_ends(infected),
            at_rest=bool((at_zero.is_zero | enters).all()),
            outside=self._mask(targets[outside]),
            outside_sources=unnamed_sources(taken, at_zero),
            divides_by_state=bool(self._union(rates.falls[new_infections])[~infected].any()),
            unnamed=self._mask(targets[new_infections & (sources == NOWHERE)]),
        )

    def _infections_that_are_off(self, infected: RowSubset, infects: RowRelation) -> RowRelation:
        """Return a matrix, true at [s, i] if only an infection with a rate of 0 leads from s to i.

        A strain whose `beta` is 0 in every run may still have seeds. They go back to the source
        that its flow names, as they would for any other `beta`. `infects` has the infections that
        are on, and a row that those or an earlier stage can fill is left out.
        """
        on, leaves = ~self._all_rates.is_zero, _in_rows(self._sources, infected)
        off = self._is_infection & ~np.isin(self._flow, self._flow[on])
        named = off & ~leaves & (self._sources != NOWHERE) & _in_rows(self._targets, infected)
        progressing = on & leaves & (self._targets != NOWHERE)
        filled = infects.any(axis=0) | self._mask(self._targets[progressing])
        return self._pairs(named).T & ~filled

    def conserved_totals(self, live: RowSubset) -> np.ndarray:
        """Return the weights, by (total, row), of the sums of rows that never change.

        Only the rows in the mask `live` may have a weight. Rows that exchange people form a *pool*,
        whose total changes only by the flows that cross its boundary. A pool with no such flow is
        conserved. Crossing flows may also cancel, as births `mu*N` and deaths do, which is tested
        at random states.
        """
        on = ~self._all_rates.is_zero
        inside_from, inside_to = (_in_rows(ends, live) for ends in (self._sources, self._targets))
        inside = on & inside_from & inside_to
        moves = self._moves() & np.outer(live, live)
        pools = _components(self._pairs(inside) | moves)
        moves_inside = ~np.isin(self._flow, self._flow[self._is_move & ~inside_to]) & self._is_move
        crossing = on & (inside_from != inside_to) & ~moves_inside
        pool = pools[np.where(inside_to, self._targets, self._sources)]
        open_pools = np.unique(pool[crossing])
        totals = [pools == closed for closed in np.setdiff1d(pools[live], open_pools)]
        if crossing.any():
            rates = self._samples(crossing, len(open_pools) + 8)
            rates = np.where(inside_to[crossing, None], rates, -rates)
            if not np.isfinite(rates).all():
                return np.array(totals, float).reshape(-1, self._size)
            net, gross = np.zeros((2, len(open_pools), rates.shape[1]))
            places = np.searchsorted(open_pools, pool[crossing])
            np.add.at(net, places, rates)
            np.add.at(gross, places, abs(rates))
            totals += list(conserved_sums(net, gross.max(axis=1)) @ (open_pools[:, None] == pools))
        return np.array(totals, float).reshape(-1, self._size)

    def _rates(
        self,
        model: AbstractModel,
        *,
        empty: RowSubset | None = None,
        occupied: RowSubset | None = None,
    ) -> AbstractValue:
        """Return all entries' rates, with the `empty` rows at zero and the `occupied` positive."""
        formulas = [route.rate for route in self._routes]
        by_flow = model.evaluate_rates(formulas, empty=empty, occupied=occupied)
        return AbstractValue(*map(np.concatenate, zip(*by_flow, strict=True)))

    def _samples(self, chosen: np.ndarray, count: int) -> np.ndarray:
        """Return the chosen rates in `count` or more random runs and states, by (entry, sample).

        The states are scaled to the model's initial population.
        """
        flows = np.unique(self._flow[chosen])
        wanted: Sequence[Route] = [self._routes[index] for index in flows]
        parts = []
        for seed in range(-(-count // _MOST_SAMPLES)):
            model = AbstractModel(
                self._problem, self._spans, samples=min(count, _MOST_SAMPLES), seed=seed
            )
            by_flow = model.evaluate_rates(
                [route.rate for route in wanted], population=model.population, tracked=False
            )
            parts.append(np.concatenate([flow.samples for flow in by_flow]))
        return np.hstack(parts)[chosen[np.isin(self._flow, flows)]]

    def _union_by_row(self, rows: np.ndarray, sets: RowSets) -> RowRelation:
        """Return a matrix, true at [i, j] if, for some k, `rows[k]` is i and `sets[k]` has j."""
        # The spare last element collects `NOWHERE`, which is -1, and is dropped.
        unions = np.zeros(self._size + 1, object)
        np.bitwise_or.at(unions, rows, sets)
        return row_sets_as_masks(unions[:-1], self._size)

    def _mask(self, rows: np.ndarray) -> RowSubset:
        """Return the mask of the listed rows."""
        return np.isin(np.arange(self._size), rows)

    def _union(self, sets: RowSets) -> RowSubset:
        """Return the mask of the rows that are in any of the sets."""
        return row_sets_as_masks(
            np.array([np.bitwise_or.reduce(sets, initial=0)], object), self._size
        )[0]

    def _pairs(self, chosen: np.ndarray) -> RowRelation:
        """Return a matrix that is true at [i, j] if a chosen entry leads from j to i."""
        pairs = np.zeros((self._size, self._size), bool)
        pairs[self._targets[chosen], self._sources[chosen]] = True
        return pairs

    def _gains(self, rates: AbstractValue) -> RowRelation:
        """Return a matrix that is true at [i, j] if a flow into i rises with j."""
        return self._union_by_row(self._targets, rates.rises)

    def _losses(self, rates: AbstractValue) -> RowRelation:
        """Return a matrix that is true at [i, j] if i loses more as j rises.

        Either a flow out of i rises with j, or a flow into i from nowhere falls with it.
        """
        unnamed = (self._sources == NOWHERE) & ~self._is_move
        sets = np.concatenate([rates.rises, rates.falls[unnamed]])
        return self._union_by_row(np.concatenate([self._sources, self._targets[unnamed]]), sets)

    def _moves(self) -> RowRelation:
        """Return a matrix that is true at [i, j] if a move takes people from row j to row i."""
        moves = self._is_move
        arrivals = self._union_by_row(self._targets[moves], self._all_rates.rises[moves])
        compartment_of = compartment_of_rows(self._problem.equations.system)
        return arrivals & (compartment_of[:, None] == compartment_of)

    def _passes_by_two_flows(
        self, infected: RowSubset, among: np.ndarray, *, loosely: bool
    ) -> RowRelation:
        """Return a matrix that is true at [i, j] if infected people pass from j to i by two flows.

        That is one flow out of the model and another into it, as in `E ->: k*E` with `-> I: k*E`.
        The two must carry the same number. A flow from nowhere that does not, such as shed virus,
        carries nobody who was infected.

        Args:
            among: A mask of the entries that may be the inflow.
            loosely: Whether it is enough that no more arrive than leave, in place of equal numbers.
                This is for a model whose infections name no sources at all.
        """
        system, rates = self._problem.equations.system, self._all_rates
        passes = np.zeros((self._size, self._size), bool)
        arrive = among & (self._sources == NOWHERE) & ~self._is_move & infected[self._targets]
        for rows in system.rows.values() if arrive.any() else ():
            compartment = self._mask(np.arange(rows.start, rows.stop)) & infected
            fed = (
                arrive
                & (rates.rises & mask_as_row_set(compartment) != 0)
                & ~compartment[self._targets]
            )
            lost = (self._targets == NOWHERE) & compartment[self._sources]
            if not loosely:
                fed = self._matched(fed, lost, rates)
            elif lost.any():
                fed &= (
                    self._flow_totals(fed, rates)[self._flow]
                    <= self._flow_totals(lost, rates).sum()
                )
            passes |= self._union_by_row(self._targets[fed], rates.rises[fed]) & compartment
        return passes

    def _matched(
        self, arriving: np.ndarray, leaving: np.ndarray, rates: AbstractValue
    ) -> np.ndarray:
        """Return a mask of the `arriving` entries whose flow balances an outflow among `leaving`.

        An inflow is matched if its total equals that of one outflow, or of all outflows together.
        If the sum of the inflows passes that test, all are matched. Totals are compared at one
        random state.
        """
        gains, losses = self._flow_totals(arriving, rates), self._flow_totals(leaving, rates)
        exits = np.append(losses[losses != 0], losses.sum())
        equal = np.isclose(np.append(gains, gains.sum())[:, None], exits, 1e-9, 0).any(axis=1)
        return arriving & (equal[:-1] | equal[-1])[self._flow]

    def _flow_totals(self, chosen: np.ndarray, rates: AbstractValue) -> np.ndarray:
        """Return, for each flow, the sum of its chosen entries in the first sample."""
        return np.bincount(self._flow[chosen], rates.samples[chosen, 0], len(self._routes))

    def _drivers(
        self, infected: RowSubset, sources: RowSubset, at_zero: AbstractValue, outside: np.ndarray
    ) -> RowSubset:
        """Return the uninfected rows that cause a flow into the infected when nobody is infected.

        Free virus is such a row. A row that is only added to the susceptibles in a total, as R is
        in the imports `0.001*N`, is not.

        Args:
            sources: The susceptible rows, which new infections take people from.
            at_zero: The rates with nobody infected.
            outside: A mask of the entries that flow into the infected even with nobody infected.
        """
        if not outside.any():
            return np.zeros(self._size, bool)
        rises = at_zero.rises[outside]
        unaided = self._rates(self._model, empty=infected | sources).rises[outside]
        counted = np.where(
            rises & mask_as_row_set(sources) != 0, unaided & mask_as_row_set(~sources), 0
        )
        return self._union(rises & ~counted) & ~infected

    def _filling(self, infected: RowSubset) -> RowSubset:
        """Return the rows that certainly grow whenever all the infected rows are positive."""
        rates = self._rates(
            AbstractModel(self._problem, self._spans, widen=False), occupied=infected
        )
        # A lower bound on each row's net rate. The spare last element collects `NOWHERE`.
        least = np.zeros(self._size + 1)
        with np.errstate(invalid="ignore"):
            np.add.at(least, self._targets, rates.low)
            np.add.at(least, self._sources, -rates.high)
        return least[:-1] > 0

    def _dead_ends(self, infected: RowSubset) -> RowSubset:
        """Return the infected rows that nobody leaves, at the lower or upper ends of the spans."""
        dead = np.zeros(self._size, bool)
        for end in (np.min, np.max)[: 1 + bool(self._spans)]:
            ends = {key: np.array([end(span)]) for key, span in self._spans.items()}
            rates = self._rates(AbstractModel(self._problem, ends), empty=infected)
            moving = self._union_by_row(self._targets[self._is_move], rates.falls[self._is_move])
            dead |= ~np.diagonal(self._losses(rates) | moving)
        return dead & infected


def _in_rows(ends: np.ndarray, rows: RowSubset) -> np.ndarray:
    """Return whether each source or target is among the `rows`, which `NOWHERE` never is."""
    return np.append(rows, False)[ends]


def _components(links: RowRelation) -> np.ndarray:
    """Return, for each row, the lowest row of its connected component.

    Links count in either direction.
    """
    first, second = np.nonzero(links | links.T)
    lowest = np.arange(len(links))
    while (lowest[first] != lowest[second]).any():
        np.minimum.at(lowest, first, lowest[second])
        lowest = lowest[lowest]
    return lowest
