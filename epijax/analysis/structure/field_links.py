"""The `Links` and the conserved totals of a Python field, found by probing it at random states."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from epijax.analysis.structure.links import Links, Pairs, Rows, cancelling
from epijax.compile.compiler import bind
from epijax.dynamics.block import Block
from epijax.dynamics.problem import Problem
from epijax.errors import InputError
from epijax.model.instance import SCENARIO_INDEX, Values, name_of
from epijax.model.ranges import Probes
from epijax.numerics.jaxprs import inspection
from epijax.numerics.shapes import Scalar, State

_AS_WRITTEN = -1
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


class _Run(NamedTuple):
    """A choice of the values that vary.

    Attributes:
        outcome: What every comparison that reads them is made to give, 1 or 0, so that a rate is
            seen even if it is on in only a narrow range of a value. Or `_AS_WRITTEN`.
    """

    values: Values
    outcome: int = _AS_WRITTEN


class _Response(NamedTuple):
    """Rates and new infections at a state, and their changes when each row j grows, by (row, j).

    Attributes:
        noise: For each row, a change that rounding alone could make.
    """

    rates: Float[np.ndarray, " rows"]
    news: Float[np.ndarray, " rows"]
    changes: Float[np.ndarray, "rows rows"]
    new_changes: Float[np.ndarray, "rows rows"]
    noise: Float[np.ndarray, "rows 1"]

    @property
    def gains(self) -> Pairs:
        return (self.changes > self.noise) | (self.new_changes > self.noise)


class FieldProber:
    """Finds a model's structure from its rates, for the runs that the `spans` cover."""

    def __init__(self, problem: Problem, spans: Probes) -> None:
        self._problem, self._size = problem, problem.equations.system.size
        self._rng = np.random.default_rng(0)
        self._runs = list(self._choose_runs(spans))
        self._program: Callable[..., Array] | None = None

    def _choose_runs(self, spans: Probes) -> Iterator[_Run]:
        """The ends of the spans, every scenario, listed values, and random values between."""
        system, rng = self._problem.equations.system, self._rng

        def run(choose: Callable[[np.ndarray], float], outcome: int = _AS_WRITTEN) -> _Run:
            shapes = {key: (*system.shape(name_of(key)), 1) for key in spans}
            values = {key: np.full(shapes[key], choose(span), float) for key, span in spans.items()}
            return _Run(values, outcome)

        def between(span: np.ndarray) -> float:
            return rng.uniform(span.min(), span.max())

        count = int(np.clip(1e5 // self._size**2, 2, 16))
        yield from (run(np.min), run(np.max))
        for _ in range(count):
            yield from (run(between), run(rng.choice))
        for variant in spans.get(SCENARIO_INDEX, ()):
            yield _Run({**run(between).values, SCENARIO_INDEX: np.array([variant], float)})
        yield from (run(between, outcome) for outcome in (0, 1) if spans)

    def links(self, infected: Rows) -> Links:
        size = self._size
        feeds, feeds_at_zero, infects, passes, produces = np.zeros((5, size, size), bool)
        entries, read, drawn_on, loses, dead_ends, outside = np.zeros((6, size), bool)
        outside_sources = np.zeros((size, size), bool)
        filling, at_rest, divides, finite = np.ones(size, bool), True, False, False
        for run in self._runs:
            state = self._state()
            at_zero = self._response(run, state * ~infected)
            at_rest &= not (abs(at_zero.rates[~infected]) > 0).any()
            outside |= infected & (at_zero.rates > 0)
            feeds_at_zero |= at_zero.gains
            outside_sources |= at_zero.gains.T | (at_zero.news < 0)[:, None]
            here = self._response(run, state)
            if not np.isfinite(here.changes).all():
                continue
            finite = True
            feeds |= here.gains
            entries |= infected & (here.news > 0)
            loses |= ~infected & (here.news < 0)
            read |= here.changes.any(axis=0)
            drawn_on |= ~infected & (here.changes < -here.noise)[:, infected].any(axis=1)
            divides |= bool((here.new_changes < 0)[np.ix_(infected, ~infected)].any())
            # A source is a row that lets infection happen when it is the only uninfected one.
            alone = np.hstack([infected[:, None], np.eye(size, dtype=bool) | infected[:, None]])
            news = np.nan_to_num(self._evaluate(run, state[:, None] * alone)[1])
            infects |= (news[:, 1:] > news[:, :1] * (1 + 1e-9)).T
            if run.outcome == _AS_WRITTEN:
                # People pass on by what is no new infection. More cannot arrive than leave.
                moved = here.changes - np.nan_to_num(here.new_changes)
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

    def totals(self, live: Rows) -> np.ndarray:
        """The weights of the sums of `live` rows that none of the probes changes."""
        kept = 4 * (self._size + 12) // len(self._runs) + 1
        states = ([self._state() for _ in range(self._size + 1)] for _ in self._runs)
        parts = [
            self._evaluate(run, np.transpose(own))[0][live, :kept]
            for run, own in zip(self._runs, states, strict=True)
        ]
        rates = np.hstack(parts)
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        sizes = abs(rates).max(axis=1, initial=0)
        rates /= (abs(rates) / np.where(sizes > 0, sizes, 1)[:, None]).max(axis=0) + 1e-300
        totals = np.zeros((len(weights := cancelling(rates, sizes)), self._size))
        totals[:, live] = weights
        return totals

    def _drivers(self, infected: Rows, sources: Rows, outside: Rows) -> Rows:
        """A row that is only counted beside the susceptibles, as in `0.001*N`, drives nothing."""
        drivers = np.zeros(self._size, bool)
        for run in self._runs if outside.any() else ():
            state = self._state() * ~infected
            rises = self._response(run, state).gains[outside]
            unaided = self._response(run, state * ~sources).gains[outside]
            counted = unaided & ~sources & rises[:, sources].any(axis=1, keepdims=True)
            drivers |= (rises & ~counted).any(axis=0)
        return drivers & ~infected

    def _state(self) -> np.ndarray:
        """In shares of the population."""
        return 10 ** self._rng.uniform(-3, 0, self._size) / self._size

    def _response(self, run: _Run, state: np.ndarray) -> _Response:
        growth = np.diag(np.where(state > 0, state / 2, 1e-4 / self._size))
        rates, news = self._evaluate(run, np.hstack([state[:, None], state[:, None] + growth]))
        with np.errstate(invalid="ignore"):
            changes, new_changes = (own[:, 1:] - own[:, :1] for own in (rates, news))
        sizes = abs(
            np.nan_to_num(np.hstack([rates[:, :1], changes, new_changes]), posinf=0, neginf=0)
        )
        noise = 1e-13 * sizes.sum(axis=1, keepdims=True)
        return _Response(rates[:, 0], news[:, 0], changes, new_changes, noise)

    def _evaluate(self, run: _Run, shares: np.ndarray) -> np.ndarray:
        """The rates and the new infections, in one state more than there are rows."""
        arguments = (run.values, np.array(run.outcome), np.ascontiguousarray(shares))
        # Run now, even if the caller is being traced.
        with jax.core.eval_context(), jax.enable_x64(True):
            self._program = self._program or bind(
                f"{__name__}:at_shares", self._problem, *arguments
            )
            return np.asarray(self._program(*arguments))


def at_shares(
    problem: Problem, values: Values, outcome: Scalar, shares: State
) -> Float[Array, "2 rows states"]:
    """The kernel of the probes: the rates and the new infections at t = 0."""

    initial = Block.of(problem, values, 1).initial
    t, y = jnp.zeros(()), shares * jnp.where(initial.any(), initial.sum(), 1)

    def rates(values: Values) -> Array:
        block = Block.of(problem, values, 1)
        return jnp.stack([block.rates(t, y), block.infections(t, y)])

    closed = inspection.flat_trace(rates, values)
    varied = inspection.following(closed.jaxpr, closed.jaxpr.invars)

    def compare(equation: JaxprEqn, left: Array, right: Array) -> Array:
        holds = equation.primitive.bind(left, right)
        if equation.outvars[0] not in varied:
            return holds
        return jnp.where(outcome == _AS_WRITTEN, holds, outcome == 1)

    rules = dict.fromkeys(_COMPARISONS, compare)
    return inspection.result(closed, *jax.tree.leaves(values), rules=rules)
