"""The `Links` and the conserved totals of a model that is written as flows."""

from collections.abc import Sequence

import numpy as np

from epijax.analysis.structure.flow_terms import NOWHERE, Route, Values, as_masks, as_set, routes
from epijax.analysis.structure.links import Links, Pairs, Rows, cancelling, owners_of
from epijax.analysis.structure.terms import RowSets, Term
from epijax.dynamics.problem import Problem
from epijax.model.ranges import Probes

_MOST_SAMPLES = 64  # At a time, which bounds the memory that a product with a matrix takes.


class FlowReader:
    """Reads a model's structure from its flows, for the runs that the `spans` cover.

    All the entries of all the flows are laid end to end, each with its source and target.
    """

    def __init__(self, problem: Problem, spans: Probes) -> None:
        self._problem, self._spans = problem, spans
        self._size = problem.equations.system.size
        self._routes = routes(problem.equations.system)
        self._values = Values(problem, spans)
        counts = [len(route.sources) for route in self._routes]
        self._flow = np.repeat(np.arange(len(counts)), counts)
        self._sources = np.concatenate([route.sources for route in self._routes])
        self._targets = np.concatenate([route.targets for route in self._routes])
        self._is_infection = np.repeat([route.is_infection for route in self._routes], counts)
        self._is_move = np.repeat([route.is_move for route in self._routes], counts)
        self._anywhere = self._rates(self._values)

    def links(self, infected: Rows) -> Links:
        sources, targets, rates = self._sources, self._targets, self._anywhere
        at_zero = self._rates(self._values, empty=infected)
        leaves, enters = (np.append(infected, False)[ends] for ends in (sources, targets))
        on, arrives = ~rates.is_zero, enters & ~leaves & ~self._is_move
        new = on & self._is_infection
        if not self._is_infection.any():
            new = on & arrives & (rates.rises & as_set(infected) != 0)
        drawn_on = ~infected & self._losses(rates)[:, infected].any(axis=1)

        # An infection that names no source takes people from the rows that it rises with and that
        # lose more as infection rises.
        def unnamed_sources(chosen: np.ndarray, terms: Term) -> Pairs:
            chosen = chosen & (sources == NOWHERE)
            return (self._by_row(targets[chosen], terms.rises[chosen]) & drawn_on).T

        named = new & ~leaves & (sources != NOWHERE)
        infects = self._pairs(named).T | unnamed_sources(new, rates)
        outside = arrives & ~at_zero.is_zero
        passes = self._pairs(on & leaves & enters) | self._moves()
        passes |= self._in_two_flows(infected, ~new, loosely=not named.any())
        taken = outside
        if named.any():  # Then a flow from nowhere takes nobody, unless a flow out matches it.
            taken = self._matched(outside & (sources == NOWHERE), targets == NOWHERE, at_zero)
        return Links(
            entries=self._mask(targets[new]),
            infects=infects,
            passes=passes & np.outer(infected, infected),
            feeds=self._gains(rates),
            feeds_at_zero=self._gains(at_zero),
            read=self._any(rates.reads),
            drawn_on=drawn_on,
            drivers=self._drivers(infected, infects.any(axis=1), at_zero, outside),
            filling=self._filling(infected),
            dead_ends=self._dead_ends(infected),
            at_rest=bool((at_zero.is_zero | enters).all()),
            outside=self._mask(targets[outside]),
            outside_sources=unnamed_sources(taken, at_zero),
            divides_by_state=bool(self._any(rates.falls[new])[~infected].any()),
            unnamed=self._mask(targets[new & (sources == NOWHERE)]),
        )

    def totals(self, live: Rows) -> np.ndarray:
        """The weights of the sums of `live` rows that no run or state changes.

        Rows that exchange people form a pool, whose total changes only by what crosses its
        boundary. Those flows may cancel, as births and deaths can, which their samples show.
        """
        on, (inside_from, inside_to) = (
            ~self._anywhere.is_zero,
            (np.append(live, False)[ends] for ends in (self._sources, self._targets)),
        )
        inside = on & inside_from & inside_to
        moves = self._moves() & np.outer(live, live)
        pools = _components(self._pairs(inside) | moves)
        moves_inside = ~np.isin(self._flow, self._flow[self._is_move & ~inside_to]) & self._is_move
        crossing = on & (inside_from != inside_to) & ~moves_inside
        pool = pools[np.where(inside_to, self._targets, self._sources)]
        open_pools = np.unique(pool[crossing])
        totals = [pools == own for own in np.setdiff1d(pools[live], open_pools)]
        if crossing.any():
            rates = self._samples(crossing, len(open_pools) + 8)
            rates = np.where(inside_to[crossing, None], rates, -rates)
            if not np.isfinite(rates).all():
                return np.array(totals, float).reshape(-1, self._size)
            net, gross = np.zeros((2, len(open_pools), rates.shape[1]))
            places = np.searchsorted(open_pools, pool[crossing])
            np.add.at(net, places, rates)
            np.add.at(gross, places, abs(rates))
            totals += list(cancelling(net, gross.max(axis=1)) @ (open_pools[:, None] == pools))
        return np.array(totals, float).reshape(-1, self._size)

    def _rates(self, values: Values, **state: Rows) -> Term:
        terms = values.rates([route.rate for route in self._routes], **state)  # type: ignore[arg-type]
        return Term(*map(np.concatenate, zip(*terms, strict=True)))

    def _samples(self, chosen: np.ndarray, count: int) -> np.ndarray:
        """At least `count` samples of the `chosen` entries, in states of the population's size."""
        flows = np.unique(self._flow[chosen])
        wanted: Sequence[Route] = [self._routes[index] for index in flows]
        parts = []
        for seed in range(-(-count // _MOST_SAMPLES)):
            values = Values(
                self._problem, self._spans, samples=min(count, _MOST_SAMPLES), seed=seed
            )
            terms = values.rates(
                [route.rate for route in wanted], population=values.population, tracked=False
            )
            parts.append(np.concatenate([term.samples for term in terms]))
        return np.hstack(parts)[chosen[np.isin(self._flow, flows)]]

    def _by_row(self, rows: np.ndarray, sets: RowSets) -> Pairs:
        """`[i, j]` if j is in a set that stands beside the row i."""
        unions = np.zeros(self._size + 1, object)
        np.bitwise_or.at(unions, rows, sets)
        return as_masks(unions[:-1], self._size)

    def _mask(self, rows: np.ndarray) -> Rows:
        return np.isin(np.arange(self._size), rows)

    def _any(self, sets: RowSets) -> Rows:
        return as_masks(np.array([np.bitwise_or.reduce(sets, initial=0)], object), self._size)[0]

    def _pairs(self, chosen: np.ndarray) -> Pairs:
        """`[i, j]` if one of the `chosen` entries leads from j to i."""
        pairs = np.zeros((self._size, self._size), bool)
        pairs[self._targets[chosen], self._sources[chosen]] = True
        return pairs

    def _gains(self, rates: Term) -> Pairs:
        """`[i, j]` if a flow into i rises with j."""
        return self._by_row(self._targets, rates.rises)

    def _losses(self, rates: Term) -> Pairs:
        """`[i, j]` if a flow out of i rises with j, or one into it from nowhere falls."""
        unnamed = (self._sources == NOWHERE) & ~self._is_move
        sets = np.concatenate([rates.rises, rates.falls[unnamed]])
        return self._by_row(np.concatenate([self._sources, self._targets[unnamed]]), sets)

    def _moves(self) -> Pairs:
        """`[i, j]` if people move from the label j of a compartment to its label i."""
        moves = self._is_move
        arrivals = self._by_row(self._targets[moves], self._anywhere.rises[moves])
        owners = owners_of(self._problem.equations.system)
        return arrivals & (owners[:, None] == owners)

    def _in_two_flows(self, infected: Rows, among: np.ndarray, *, loosely: bool) -> Pairs:
        """`[i, j]` if people pass from j to i by one flow out of the model and another into it.

        The two must carry the same number. A flow from nowhere that does not, such as shed virus,
        carries nobody who was infected. In a model that names no sources at all, `loosely`, it is
        enough that no more arrive than leave.
        """
        system, rates = self._problem.equations.system, self._anywhere
        passes = np.zeros((self._size, self._size), bool)
        arrive = among & (self._sources == NOWHERE) & ~self._is_move & infected[self._targets]
        for rows in system.rows.values() if arrive.any() else ():
            own = self._mask(np.arange(rows.start, rows.stop)) & infected
            fed = arrive & (rates.rises & as_set(own) != 0) & ~own[self._targets]
            lost = (self._targets == NOWHERE) & own[self._sources]
            if not loosely:
                fed = self._matched(fed, lost, rates)
            elif lost.any():
                fed &= self._by_flow(fed, rates)[self._flow] <= self._by_flow(lost, rates).sum()
            passes |= self._by_row(self._targets[fed], rates.rises[fed]) & own
        return passes

    def _matched(self, arriving: np.ndarray, leaving: np.ndarray, rates: Term) -> np.ndarray:
        """The `arriving` entries of flows that carry, alone or together, what `leaving` ones do."""
        gains, losses = self._by_flow(arriving, rates), self._by_flow(leaving, rates)
        exits = np.append(losses[losses != 0], losses.sum())
        equal = np.isclose(np.append(gains, gains.sum())[:, None], exits, 1e-9, 0).any(axis=1)
        return arriving & (equal[:-1] | equal[-1])[self._flow]

    def _by_flow(self, chosen: np.ndarray, rates: Term) -> np.ndarray:
        """For each flow, the sum of its `chosen` entries in the first sample."""
        return np.bincount(self._flow[chosen], rates.samples[chosen, 0], len(self._routes))

    def _drivers(self, infected: Rows, sources: Rows, at_zero: Term, outside: np.ndarray) -> Rows:
        """A row that is only counted beside the susceptibles, as in `0.001*N`, drives nothing."""
        if not outside.any():
            return np.zeros(self._size, bool)
        rises = at_zero.rises[outside]
        unaided = self._rates(self._values, empty=infected | sources).rises[outside]
        counted = np.where(rises & as_set(sources) != 0, unaided & as_set(~sources), 0)
        return self._any(rises & ~counted) & ~infected

    def _filling(self, infected: Rows) -> Rows:
        rates = self._rates(Values(self._problem, self._spans, widen=False), occupied=infected)
        least = np.zeros(self._size + 1)
        with np.errstate(invalid="ignore"):
            np.add.at(least, self._targets, rates.low)
            np.add.at(least, self._sources, -rates.high)
        return least[:-1] > 0

    def _dead_ends(self, infected: Rows) -> Rows:
        """Looked for at the two ends of the spans."""
        dead = np.zeros(self._size, bool)
        for end in (np.min, np.max)[: 1 + bool(self._spans)]:
            ends = {key: np.array([end(span)]) for key, span in self._spans.items()}
            rates = self._rates(Values(self._problem, ends), empty=infected)
            moving = self._by_row(self._targets[self._is_move], rates.falls[self._is_move])
            dead |= ~np.diagonal(self._losses(rates) | moving)
        return dead & infected


def _components(links: Pairs) -> np.ndarray:
    """For each row, the first of those that a chain of links, taken either way, joins it to."""
    first, second = np.nonzero(links | links.T)
    labels = np.arange(len(links))
    while (labels[first] != labels[second]).any():
        np.minimum.at(labels, first, labels[second])
        labels = labels[labels]
    return labels
