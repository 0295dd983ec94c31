"""The `Links` and the conserved totals of a model that is a Python function, found by probing it.

`Links` records which rows of the state act on which, where a *row* is a compartment or one stratum
of it. A Python model (a vector *field*) has no flows to read the links from. So its rates are
evaluated at a random state, and again with each row raised in turn: if raising I raises the rate of
E, then I feeds E. Each such test is a *probe*, and a link is present if any probe shows it.

A *run* is one set of the model's values. The probes are repeated in up to a few dozen runs, which
cover the range of each value that a job, such as a sweep, varies.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from epijax.analysis.structure.links import Links, RowRelation, RowSubset, conserved_sums
from epijax.compile.compiler import compile_kernel
from epijax.dynamics.block import Block
from epijax.dynamics.problem import Problem
from epijax.errors import InputError
from epijax.model.instance import SCENARIO_INDEX, Values, name_of
from epijax.model.ranges import Probes
from epijax.numerics.jaxprs import inspection
from epijax.numerics.shapes import Scalar, State

_AS_WRITTEN = -1  # The `outcome` of a run in which no comparison is forced.
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


class _ProbeRun(NamedTuple):
    """One choice of the values that differ between a job's runs.

    Attributes:
        values: The chosen values by name, each with the shape (*strata, 1).
        outcome: The result, 1 or 0, that is forced on every comparison which reads those values, or
            `_AS_WRITTEN`. Forcing reveals a term such as `where(p > 0.99, rate, 0)`, which random
            values would miss.
    """

    values: Values
    outcome: int = _AS_WRITTEN


class _Response(NamedTuple):
    """The rates and new infections at one state, and how they respond when a row is raised.

    Attributes:
        rates: The net rate of change of each row.
        infections: The rate of new infections into each row, which is negative for a source's loss.
        changes: At [i, j], the change in the rate of the row i when the row j is raised.
        infection_changes: At [i, j], the change in the new infections into i.
        noise: For each row, the size of a change that rounding alone could make.
    """

    rates: Float[np.ndarray, " rows"]
    infections: Float[np.ndarray, " rows"]
    changes: Float[np.ndarray, "rows rows"]
    infection_changes: Float[np.ndarray, "rows rows"]
    noise: Float[np.ndarray, "rows 1"]

    @property
    def gains(self) -> RowRelation:
        """True at [i, j] if the rate of i, or its new infections, rise with j."""
        return (self.changes > self.noise) | (self.infection_changes > self.noise)


class FieldProber:
    """Finds the links and conserved totals of a Python model by evaluating its rates.

    Args:
        spans: For each value that differs between the job's runs, numbers that span its range.
    """

    def __init__(self, problem: Problem, spans: Probes) -> None:
        self._problem, self._size = problem, problem.equations.system.size
        self._rng = np.random.default_rng(0)
        self._runs = list(self._choose_runs(spans))
        self._program: Callable[..., Array] | None = None

    def _choose_runs(self, spans: Probes) -> Iterator[_ProbeRun]:
        """Yield the runs to probe.

        They are: the two ends of the spans; 2 to 16 random pairs, fewer in a large model; one run
        for each scenario; and two runs with the comparisons forced. In each pair, one run is
        uniform within the spans, and the other picks from the numbers that the spans list.
        """
        system, rng = self._problem.equations.system, self._rng

        def run(choose: Callable[[np.ndarray], float], outcome: int = _AS_WRITTEN) -> _ProbeRun:
            """Return the run in which each value is `choose(span)`, in all its strata."""
            shapes = {key: (*system.shape(name_of(key)), 1) for key in spans}
            values = {key: np.full(shapes[key], choose(span), float) for key, span in spans.items()}
            return _ProbeRun(values, outcome)

        def uniform_within(span: np.ndarray) -> float:
            return rng.uniform(span.min(), span.max())

        count = int(np.clip(1e5 // self._size**2, 2, 16))
        yield from (run(np.min), run(np.max))
        for _ in range(count):
            yield from (run(uniform_within), run(rng.choice))
        for scenario in spans.get(SCENARIO_INDEX, ()):
            yield _ProbeRun(
                {**run(uniform_within).values, SCENARIO_INDEX: np.array([scenario], float)}
            )
        yield from (run(uniform_within, outcome) for outcome in (0, 1) if spans)

    def links(self, infected: RowSubset) -> Links:
        """Return the links that any probe shows, with these rows as the infected.

        Raises:
            InputError: The rates are not finite in any of the probes.
        """
        size = self._size
        feeds, feeds_at_zero, infects, passes, produces = np.zeros((5, size, size), bool)
        entries, read, drawn_on, loses, dead_ends, outside = np.zeros((6, size), bool)
        outside_sources = np.zeros((size, size), bool)
        filling, at_rest, divides, finite = np.ones(size, bool), True, False, False
        for run in self._runs:
            state = self._random_state()
            # With nobody infected.
            at_zero = self._response(run, state * ~infected)
            at_rest &= not (abs(at_zero.rates[~infected]) > 0).any()
            outside |= infected & (at_zero.rates > 0)
            feeds_at_zero |= at_zero.gains
            outside_sources |= at_zero.gains.T | (at_zero.infections < 0)[:, None]
            # With people in every row.
            here = self._response(run, state)
            if not np.isfinite(here.changes).all():
                continue
            finite = True
            feeds |= here.gains
            entries |= infected & (here.infections > 0)
            loses |= ~infected & (here.infections < 0)
            read |= here.changes.any(axis=0)
            drawn_on |= ~infected & (here.changes < -here.noise)[:, infected].any(axis=1)
            divides |= bool((here.infection_changes < 0)[np.ix_(infected, ~infected)].any())
            # A source is a row that lets infection happen when it is the only uninfected one.
            alone = np.hstack([infected[:, None], np.eye(size, dtype=bool) | infected[:, None]])
            infections = np.nan_to_num(self._evaluate(run, state[:, None] * alone)[1])
            infects |= (infections[:, 1:] > infections[:, :1] * (1 + 1e-9)).T
            if run.outcome == _AS_WRITTEN:
                # Changes other than new infections carry people on, unless more arrive than leave.
                moved = here.changes - np.nan_to_num(here.infection_changes)
                leaving = -np.diagonal(moved)
                passes |= moved > here.noise
                produces |= moved > 1.001 * np.maximum(leaving, 0) + here.noise
                dead_ends |= infected & (leaving <= here.noise[:, 0])
                filling &= (here.rates > 0) & (np.diagonal(here.changes) == 0)
                filling &= here.gains[:, infected].any(axis=1)
        if not finite:
            raise InputError(
                "the model's rates are not finite at ordinary states, so it cannot be analysed"
            )
        infects &= np.outer(loses if loses.any() else ~infected, entries)
        return Links(
            entries=entries,
            infects=infects,
            passes=passes & ~produces & np.outer(infected, infected),
            feeds=feeds,
            feeds_at_zero=feeds_at_zero,
            read=read,
            drawn_on=drawn_on,
            drivers=self._drivers(infected, np.any(infects, axis=1), outside),
            filling=filling,
            dead_ends=dead_ends,
            at_rest=at_rest,
            outside=outside,
            outside_sources=outside_sources & outside,
            divides_by_state=divides,
            unnamed=entries & ~loses.any(),
        )

    def conserved_totals(self, live: RowSubset) -> np.ndarray:
        """Return the weights, by (total, row), of the sums of rows that no probe changes.

        Only the rows in the mask `live` may have a weight. In a closed SIR model the one total is a
        multiple of S + I + R.
        """
        # States kept from each run, so that in all there are about four for each row.
        kept = 4 * (self._size + 12) // len(self._runs) + 1
        states = ([self._random_state() for _ in range(self._size + 1)] for _ in self._runs)
        parts = [
            self._evaluate(run, np.transpose(batch))[0][live, :kept]
            for run, batch in zip(self._runs, states, strict=True)
        ]
        rates = np.hstack(parts)
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        sizes = abs(rates).max(axis=1, initial=0)
        # Scale each state's rates to a like size, so that no state dominates the SVD.
        rates /= (abs(rates) / np.where(sizes > 0, sizes, 1)[:, None]).max(axis=0) + 1e-300
        weights = conserved_sums(rates, sizes)
        totals = np.zeros((len(weights), self._size))
        totals[:, live] = weights
        return totals

    def _drivers(self, infected: RowSubset, sources: RowSubset, outside: RowSubset) -> RowSubset:
        """Return the uninfected rows that cause a flow into the infected when nobody is infected.

        Free virus is such a row. A row that is only added to the susceptibles in a total, as R is
        in the imports `0.001*N`, is not.

        Args:
            sources: The susceptible rows, which new infections take people from.
            outside: The infected rows that gain when nobody is infected.
        """
        drivers = np.zeros(self._size, bool)
        for run in self._runs if outside.any() else ():
            state = self._random_state() * ~infected
            rises = self._response(run, state).gains[outside]
            unaided = self._response(run, state * ~sources).gains[outside]
            counted = unaided & ~sources & rises[:, sources].any(axis=1, keepdims=True)
            drivers |= (rises & ~counted).any(axis=0)
        return drivers & ~infected

    def _random_state(self) -> np.ndarray:
        """Return a random positive state, in shares of the population."""
        return 10 ** self._rng.uniform(-3, 0, self._size) / self._size

    def _response(self, run: _ProbeRun, state: np.ndarray) -> _Response:
        """Return the response at `state` to raising each row by 50%, or slightly if it is empty."""
        growth = np.diag(np.where(state > 0, state / 2, 1e-4 / self._size))
        rates, infections = self._evaluate(
            run, np.hstack([state[:, None], state[:, None] + growth])
        )
        with np.errstate(invalid="ignore"):
            changes, infection_changes = (each[:, 1:] - each[:, :1] for each in (rates, infections))
        sizes = abs(
            np.nan_to_num(np.hstack([rates[:, :1], changes, infection_changes]), posinf=0, neginf=0)
        )
        noise = 1e-13 * sizes.sum(axis=1, keepdims=True)
        return _Response(rates[:, 0], infections[:, 0], changes, infection_changes, noise)

    def _evaluate(self, run: _ProbeRun, shares: np.ndarray) -> np.ndarray:
        """Return the rates and the new infections at some states, by (kind, row, state).

        `shares` has the states as its columns, as fractions of the initial population. Its shape
        must be (rows, rows + 1), since one compiled program serves all the probes.
        """
        arguments = (run.values, np.array(run.outcome), np.ascontiguousarray(shares))
        # Run now, even if the caller is being traced.
        with jax.core.eval_context(), jax.enable_x64(True):
            self._program = self._program or compile_kernel(
                f"{__name__}:probe_rates", self._problem, *arguments
            )
            return np.asarray(self._program(*arguments))


def probe_rates(
    problem: Problem, values: Values, outcome: Scalar, shares: State
) -> Float[Array, "2 rows states"]:
    """Return the rates and the new infections at t = 0 in one run, at several states.

    This is the function that `FieldProber` compiles.

    Args:
        outcome: What each comparison that depends on `values` is forced to give, or `_AS_WRITTEN`.
        shares: The states, as columns, in shares of the initial population.
    """
    initial = Block.from_problem(problem, values, 1).initial
    t, y = jnp.zeros(()), shares * jnp.where(initial.any(), initial.sum(), 1)

    def rates(values: Values) -> Array:
        block = Block.from_problem(problem, values, 1)
        return jnp.stack([block.rates(t, y), block.infections(t, y)])

    closed = inspection.flat_trace(rates, values)
    varied = inspection.dependent_variables(closed.jaxpr, closed.jaxpr.invars)

    def compare(equation: JaxprEqn, left: Array, right: Array) -> Array:
        """Return a comparison's result, forced to `outcome` if it depends on `values`."""
        holds = equation.primitive.bind(left, right)
        if equation.outvars[0] not in varied:
            return holds
        return jnp.where(outcome == _AS_WRITTEN, holds, outcome == 1)

    rules = dict.fromkeys(_COMPARISONS, compare)
    return inspection.first_output(closed, *jax.tree.leaves(values), rules=rules)
