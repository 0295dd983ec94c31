"""A model's flows at t = 0 as `Term`s, each entry with the rows that it leaves and enters."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from epijax.analysis.structure.links import Rows
from epijax.analysis.structure.terms import RowSets, Term, any_of, evaluate
from epijax.dynamics.problem import Problem, ScheduleColumn, TracedSchedule
from epijax.expressions.expression import Operation
from epijax.expressions.formula import Formula
from epijax.model.flows import Flows, Transfer
from epijax.model.instance import initial_key, name_of
from epijax.model.ranges import Probes
from epijax.model.system import System, reached

NOWHERE = -1
"""The row of the world outside the model."""

_SLIGHT = 1e-30  # The lower bound of what is known only to be positive.


class Route(NamedTuple):
    """Where each entry of a transfer's rate leaves and arrives.

    Attributes:
        is_move: The rate is the net change of the targets from moves between labels.
    """

    rate: Formula
    sources: np.ndarray
    targets: np.ndarray
    is_infection: bool
    is_move: bool


def routes(system: System) -> list[Route]:
    assert isinstance(system.model.field, Flows)
    listed = len(system.model.field.flows)
    return [
        Route(own.rate, *_ends(system, own), own in system.infections, index >= listed)
        for index, own in enumerate(system.flows)
    ]


def _ends(system: System, transfer: Transfer) -> tuple[np.ndarray, np.ndarray]:
    """The source's and the target's row for each entry, found by undoing the effects."""
    shape = system.strata.shape(transfer.rate.axes)
    sources = targets = np.array(NOWHERE)
    for name, effect in transfer.effects:
        rows = np.array(system.rows_of([name])).reshape(system.shape(name))
        for function, _, fixed in reversed(effect):
            if function == "place":
                rows = np.take(rows, fixed[1], fixed[0])
            elif function == "sum":
                rows = np.expand_dims(rows, fixed[0])
        if Operation("negative", 1) in effect:
            sources = rows
        else:
            targets = rows
    return np.broadcast_to(sources, shape).ravel(), np.broadcast_to(targets, shape).ravel()


class Values:
    """A job's parameters at t = 0, over all its runs.

    Args:
        samples: How many random runs and states the terms are sampled at.
        widen: Whether a value that varies is known by its sign alone. A span is no sure bound: a
            distribution has tails, and a calibrated value is not yet known.
    """

    def __init__(
        self,
        problem: Problem,
        spans: Probes,
        *,
        samples: int = 1,
        seed: int = 0,
        widen: bool = True,
    ) -> None:
        self._equations, self._samples = problem.equations, samples
        self._rng = np.random.default_rng(seed)
        self._system = system = problem.equations.system
        scope = {key: Term.exactly(value) for key, value in problem.fixed.items()}
        for key, span in spans.items():
            low, high, shape = span.min(), span.max(), (*system.shape(name_of(key)), 1)
            drawn = self._rng.uniform(low, high, (*shape[:-1], samples))
            if widen and low < high:
                low, high = _SLIGHT if low > 0 else 0 if low == 0 else -np.inf, np.inf
            scope[key] = Term(np.full(shape, float(low)), np.full(shape, float(high)), drawn)
        for key, formula in problem.formulas:
            if key not in spans or key in formula.names:
                scope[key] = evaluate(formula, scope)
        scope |= {name: self._at_start(own, scope) for name, own in problem.schedules.items()}
        total = sum(scope[initial_key(name)].samples[..., 0].sum() for name in system.rows)
        self.population = float(total) if 0 < total < np.inf else 1.0
        scope |= dict.fromkeys(problem.equations.clock, Term.exactly(0))
        self._scope = {key: term for key, term in scope.items() if key not in system.definitions}

    def _at_start(self, schedule: TracedSchedule, scope: Mapping[str, Term]) -> Term:
        """Any of the levels that may be in force at t = 0."""

        def entry(column: ScheduleColumn, index: int) -> Term:
            formula = dict(column.formulas).get(index)
            return evaluate(formula, scope) if formula else Term.exactly(column.numbers[index])  # type: ignore[index]

        levels = [entry(schedule.levels, 0)]
        before = entry(schedule.times, 0)
        for index in range(1, np.shape(schedule.times.numbers)[0]):
            time = entry(schedule.times, index)
            if time.low.item() > 0 and not (schedule.linear and before.low.item() < 0):
                break
            levels = [*(levels if time.high.item() > 0 else ()), entry(schedule.levels, index)]
            before = time
        return any_of(levels, np.ones(len(levels)))

    def rates(
        self,
        formulas: Iterable[Formula],
        *,
        empty: Rows | None = None,
        occupied: Rows | None = None,
        population: float | None = None,
        tracked: bool = True,
    ) -> list[Term]:
        """The formulas in any state with those rows `empty` and those `occupied`, flattened.

        The sampled states add up to less than the `population`. By default that is at most 1, so
        that a factor such as `1 - x` has its usual sign. Unless `tracked`, no rows are recorded.
        """
        system, scope, size = self._system, dict(self._scope), self._system.size
        low = np.zeros(size) if occupied is None else _SLIGHT * occupied
        high = np.full(size, np.inf) if empty is None else np.where(empty, 0, np.inf)
        drawn = 10 ** self._rng.uniform(-1, 0, (size, self._samples)) * (high > 0)[:, None]
        parts = [low, high, drawn * (population or min(self.population, 1)) / size]
        parts += [np.array([1 << row for row in range(size)], object)] if tracked else []
        for name, rows in system.rows.items():
            scope[name] = Term(*(part[rows].reshape(*system.shape(name), -1) for part in parts))
        formulas, needs = list(formulas), self._equations.needs
        wanted = reached([name for formula in formulas for name in formula.names], needs)
        for name in filter(wanted.__contains__, needs):
            scope[name] = evaluate(system.definitions[name], scope)
        return [self._flattened(evaluate(formula, scope), formula) for formula in formulas]

    def _flattened(self, term: Term, formula: Formula) -> Term:
        """With one axis for the entries, and a second for the samples alone."""
        shape = self._system.strata.shape(formula.axes)
        low, high, rises, falls = (
            np.broadcast_to(part, (*shape, 1)).ravel() for part in (*term[:2], *term[3:])
        )
        samples = np.broadcast_to(term.samples, (*shape, self._samples))
        return Term(low, high, samples.reshape(-1, self._samples), rises, falls)


def as_masks(sets: RowSets, size: int) -> np.ndarray:
    """For each of the sets, a mask over the `size` rows."""
    length = size // 8 + 1
    packed = b"".join(int(rows).to_bytes(length, "little") for rows in sets)
    table = np.frombuffer(packed, np.uint8).reshape(-1, length)
    return np.unpackbits(table, axis=1, count=size, bitorder="little").view(bool)


def as_set(mask: Rows) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")
