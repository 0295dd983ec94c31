"""A model's flows at t = 0, entry by entry: which rows they join, and what their rates depend on.

A *row* of the state is a compartment, or one stratum of it. A flow has an *entry* for each
combination of its strata: with three age groups, `S -> I` has three entries, each from one row of S
to one row of I.

A *run* is one set of the model's values, and a job computes many. The rates are evaluated on
`AbstractValue`s, so that what is found holds in all the runs. An abstract value has bounds, random
samples, and the sets of rows that it rises and falls with. `flow_links.py` uses this file.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from epijax.analysis.structure.abstract_values import (
    AbstractValue,
    RowSets,
    evaluate_abstractly,
    one_of_several,
)
from epijax.analysis.structure.links import RowSubset
from epijax.dynamics.problem import Problem, ScheduleColumn, ScheduleTemplate
from epijax.expressions.formula import Formula
from epijax.model.flows import MatchedEnd
from epijax.model.instance import initial_key, name_of
from epijax.model.ranges import Probes
from epijax.model.system import System, with_dependencies

NOWHERE = -1
"""The row that stands for the world outside the model: the source of births, the end of deaths."""

_SLIGHT = 1e-30  # The lower bound of what is known only to be positive.


class Route(NamedTuple):
    """A flow's rate, with the rows that each of its entries leaves and enters.

    Attributes:
        rate: The formula for the people per unit of time.
        sources: For each entry of the flattened rate, the row that it leaves, or `NOWHERE`.
        targets: For each entry, the row that it enters, or `NOWHERE`.
        is_infection: Whether the model lists the flow among its new infections.
        is_move: Whether it stands for moves between the strata of one compartment, such as ageing.
            The rate is then the net change of each target.
    """

    rate: Formula
    sources: np.ndarray
    targets: np.ndarray
    is_infection: bool
    is_move: bool


def routes_of(system: System) -> list[Route]:
    """Return a route for each of the system's flows and moves, in order."""
    return [
        Route(
            rate=flow.rate,
            sources=_rows_of_entries(system, flow.rate, flow.source),
            targets=_rows_of_entries(system, flow.rate, flow.target),
            is_infection=flow in system.infections,
            is_move=flow.is_move,
        )
        for flow in system.flows
    ]


def _rows_of_entries(system: System, rate: Formula, end: MatchedEnd | None) -> np.ndarray:
    """Return the row at one end of a flow, or `NOWHERE`, for each entry of its flattened rate."""
    rows = np.array(NOWHERE)
    if end is not None:
        name = end.compartment
        rows = end.entries(np.array(system.rows_of([name])).reshape(system.shape(name)))
    return np.broadcast_to(rows, system.strata.shape(rate.axes)).ravel()


class AbstractModel:
    """A model's parameters at t = 0 as abstract values, from which its rates can be evaluated.

    Args:
        spans: For each value that differs between the job's runs, numbers that span its range.
        samples: How many random runs and states each value is sampled at.
        widen: Whether to keep only the sign of each span, so that [0.1, 0.5] becomes (0, inf). A
            span is no sure bound: a distribution has tails, and a calibrated value is not yet
            known.

    Attributes:
        population: The initial total in the first sample, or 1 if that is not positive and finite.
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
        scope = {key: AbstractValue.exactly(value) for key, value in problem.fixed.items()}
        for key, span in spans.items():
            low, high, shape = span.min(), span.max(), (*system.shape(name_of(key)), 1)
            drawn = self._rng.uniform(low, high, (*shape[:-1], samples))
            if widen and low < high:
                low = -np.inf if low < 0 else _SLIGHT if low > 0 else 0
                high = np.inf
            scope[key] = AbstractValue(
                np.full(shape, float(low)), np.full(shape, float(high)), drawn
            )
        for key, formula in problem.formulas:
            if key not in spans or key in formula.names:
                scope[key] = evaluate_abstractly(formula, scope)
        scope |= {name: self._at_start(each, scope) for name, each in problem.schedules.items()}
        total = sum(scope[initial_key(name)].samples[..., 0].sum() for name in system.rows)
        self.population = float(total) if 0 < total < np.inf else 1.0
        scope |= dict.fromkeys(problem.equations.time_names, AbstractValue.exactly(0))
        self._scope = {key: value for key, value in scope.items() if key not in system.definitions}

    def _at_start(
        self, schedule: ScheduleTemplate, scope: Mapping[str, AbstractValue]
    ) -> AbstractValue:
        """Return an abstract value that covers every level that a schedule may have at t = 0.

        A schedule is a step or piecewise-linear function of time, with `levels[i]` from `times[i]`.
        Its times may differ between runs, so more than one level may be in force at t = 0.
        """

        def element(column: ScheduleColumn, index: int) -> AbstractValue:
            """Return the abstract value of one of the schedule's times or levels."""
            formula = dict(column.formulas).get(index)
            if formula:
                return evaluate_abstractly(formula, scope)
            return AbstractValue.exactly(np.asarray(column.numbers)[index])

        levels = [element(schedule.levels, 0)]
        before = element(schedule.times, 0)
        for index in range(1, np.shape(schedule.times.numbers)[0]):
            time = element(schedule.times, index)
            if time.low.item() > 0 and not (schedule.linear and before.low.item() < 0):
                break
            levels = [*(levels if time.high.item() > 0 else ()), element(schedule.levels, index)]
            before = time
        return one_of_several(levels, np.ones(len(levels)))

    def evaluate_rates(
        self,
        formulas: Iterable[Formula],
        *,
        empty: RowSubset | None = None,
        occupied: RowSubset | None = None,
        population: float | None = None,
        tracked: bool = True,
    ) -> list[AbstractValue]:
        """Return the abstract values of formulas over all non-negative states, each flattened.

        Args:
            empty: Restricts the states to those in which these rows are zero.
            occupied: Restricts the states to those in which these rows are positive.
            population: The sampled states add up to less than this. By default it is at most 1, so
                that a factor such as `1 - x` has its usual sign.
            tracked: Whether to find the rows that each entry rises and falls with.
        """
        system, scope, size = self._system, dict(self._scope), self._system.size
        low = np.zeros(size) if occupied is None else _SLIGHT * occupied
        high = np.full(size, np.inf) if empty is None else np.where(empty, 0, np.inf)
        drawn = 10 ** self._rng.uniform(-1, 0, (size, self._samples)) * (high > 0)[:, None]
        parts = [low, high, drawn * (population or min(self.population, 1)) / size]
        if tracked:  # Each row rises with itself.
            parts.append(np.array([1 << row for row in range(size)], object))
        for name, rows in system.rows.items():
            scope[name] = AbstractValue(
                *(part[rows].reshape(*system.shape(name), -1) for part in parts)
            )
        formulas, needs = list(formulas), self._equations.needs
        wanted = with_dependencies([name for formula in formulas for name in formula.names], needs)
        for name in filter(wanted.__contains__, needs):
            scope[name] = evaluate_abstractly(system.definitions[name], scope)
        return [
            self._flattened(evaluate_abstractly(formula, scope), formula) for formula in formulas
        ]

    def _flattened(self, value: AbstractValue, formula: Formula) -> AbstractValue:
        """Return a formula's value with fields of shape (entries,), or (entries, samples)."""
        shape = self._system.strata.shape(formula.axes)
        low, high, rises, falls = (
            np.broadcast_to(part, (*shape, 1)).ravel() for part in (*value[:2], *value[3:])
        )
        samples = np.broadcast_to(value.samples, (*shape, self._samples))
        return AbstractValue(low, high, samples.reshape(-1, self._samples), rises, falls)


def row_sets_as_masks(sets: RowSets, size: int) -> np.ndarray:
    """Return boolean masks, (sets, size), for sets of rows that are stored as bits of integers.

    >>> row_sets_as_masks(np.array([0b101], object), 3).tolist()
    [[True, False, True]]
    """
    length = size // 8 + 1
    packed = b"".join(int(rows).to_bytes(length, "little") for rows in sets)
    table = np.frombuffer(packed, np.uint8).reshape(-1, length)
    return np.unpackbits(table, axis=1, count=size, bitorder="little").view(bool)


def mask_as_row_set(mask: RowSubset) -> int:
    """Return the integer that has a bit set for each row in the mask."""
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")
