"""Refusing values outside their ranges before anything is computed, with the reason.

Where there are too many combinations, only the extremes are tried; `Block.valid` finds the rest.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epijax.errors import InputError
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes
from epijax.model.instance import SCENARIO_INDEX, ModelInstance, Values, initial_key
from epijax.model.parameter import POPULATION, Parameter

Probes = Mapping[str, np.ndarray]
"""For each key that differs between runs, values that span its range."""

_MOST_ENTRIES = 1_000_000
_ANY, _POSITIVE = Parameter(0.0), Parameter(1.0, valid="(0, inf)")


class _Condition(NamedTuple):
    """`test` gives where it holds, and the numbers for the `complaint`, which is a template."""

    keys: tuple[str, ...]
    test: Callable[[Values], tuple[np.ndarray, list[np.ndarray]]]
    complaint: str
    axes: Axes = ()


def check(instance: ModelInstance, probes: Probes, searched: Collection[str] = ()) -> None:
    """Refuse the scenario if any combination of the `probes` breaks a condition.

    A search keeps to what is valid, so a condition between several `searched` keys, such as two
    times of a schedule, need hold only somewhere.
    """
    unknown = [instance.target.key] if instance.target else []
    for condition in _conditions(instance):
        if instance.sources(condition.keys, unknown):
            continue
        runs, values = _combinations(instance, condition.keys, probes)
        with np.errstate(all="ignore"):
            holds, numbers = condition.test(values)
        holds = np.atleast_1d(holds)
        by_run = holds.reshape(-1, holds.shape[-1]).all(axis=0)
        if by_run.any() if len(runs.keys() & searched) > 1 else by_run.all():
            continue
        index = np.unravel_index(holds.argmin(), holds.shape)
        causes = [
            f"{key} = {v[index[-1]]:g}" for key, v in runs.items() if key != condition.keys[0]
        ]
        if SCENARIO_INDEX in runs:
            variant = instance.scenario_names[int(runs[SCENARIO_INDEX][index[-1]])]
            causes = [
                f"scenario {variant!r}",
                *(c for c in causes if not c.startswith(SCENARIO_INDEX)),
            ]
        if condition.axes:
            causes.insert(0, instance.system.strata.place(condition.axes, [*map(int, index)]))
        shown = (np.broadcast_to(number, holds.shape)[index] for number in numbers)
        where = f" (at {', '.join(causes)})" if causes else ""
        raise InputError(condition.complaint.format(*shown) + where)


def spanned(instance: ModelInstance, formula: Formula, probes: Probes) -> np.ndarray:
    """The formula's values over the combinations of the `probes` that it depends on."""
    with np.errstate(all="ignore"):
        return np.asarray(formula.evaluate(_combinations(instance, formula.names, probes)[1], np))


def _combinations(
    instance: ModelInstance, keys: Iterable[str], probes: Probes
) -> tuple[Probes, Values]:
    """All combinations, or those of the extremes, or failing that the two far corners."""
    axes = {key: probes[key] for key in sorted(instance.sources(keys, probes))}
    runs = {key: np.array([axis.min(), axis.max()]) for key, axis in axes.items()}
    most = _MOST_ENTRIES / instance.largest(keys, probes)
    for choice in (axes, runs):
        if np.prod([float(len(axis)) for axis in choice.values()]) <= most:
            mesh = np.meshgrid(*choice.values(), indexing="ij")
            runs = {key: values.ravel() for key, values in zip(choice, mesh, strict=True)}
            break
    return runs, instance.at(keys, runs)


def _conditions(instance: ModelInstance) -> Iterator[_Condition]:
    system, schedules = instance.system, instance.schedules
    declared = {n: p for n, p in system.model.declared.items() if n not in system.definitions}

    def named(key: str) -> Formula:
        return Formula.named(key, instance.axes(key))

    for key in map(initial_key, system.model.compartments):
        yield _in_range(key, named(key), POPULATION, {})
    for name, parameter in declared.items():
        ends = {end: named(end) for end in parameter.interval.names}
        if name in schedules:
            for level in worth_trying(schedules[name].values):
                yield _in_range(f"schedule.{name}", level, parameter, ends)
            continue
        yield _in_range(name, named(name), parameter, ends)
        for end in ends.keys() & schedules:
            for level in worth_trying(schedules[end].values):
                yield _in_range(name, named(name), parameter, ends | {end: level})
    for name, levels in instance.levels.items():
        parameter = system.model.declared[name]
        if instance.roles.known_at_start(parameter.interval.names):
            ends = {end: named(end) for end in parameter.interval.names}
            for level in levels:
                yield _in_range(f"schedule.{name}", level, parameter, ends)
    for name, steps in schedules.items():
        for earlier, later in pairwise(steps.times):
            if (
                _number(earlier) is None
                or _number(later) is None
                or earlier.program > later.program
            ):
                yield _in_order(f"schedule.{name.partition(',')[0]}", earlier, later)
    for action, times, repeats in instance.events:
        for time in worth_trying(times):
            yield _in_range(f"event.{action.name}.at", time, _ANY, {})
        if repeats and instance.roles.known_at_start(
            (every := (times or action.moving_times)[1]).names
        ):
            yield _in_range(f"event.{action.name}.at.every", every, _POSITIVE, {})
        for name, value in action.sets:
            if _number(value) is not None and name in {*declared, *system.rows}:
                parameter = declared.get(name, POPULATION)
                ends = {end: named(end) for end in parameter.interval.names}
                yield _in_range(f"event.{action.name}.set.{name}", value, parameter, ends)
    if instance.target and not instance.target.response:
        yield _in_range(f"{instance.target.key}.r0", instance.target.r0, POPULATION, {})


def _number(formula: Formula) -> float | None:
    """Its value, if the formula is a plain number."""
    first = formula.program[0]
    return first if isinstance(first, float) and len(formula.program) == 1 else None


def worth_trying(entries: Sequence[Formula]) -> list[Formula]:
    """Of those that are plain numbers, only the least and the greatest need be tried."""
    plain = sorted(
        (entry for entry in entries if _number(entry) is not None), key=lambda e: e.program
    )
    return [*plain[:1], *plain[1:][-1:], *(entry for entry in entries if _number(entry) is None)]


def _in_range(
    label: str, value: Formula, parameter: Parameter, ends: Mapping[str, Formula]
) -> _Condition:
    def test(values: Values) -> tuple[np.ndarray, list[np.ndarray]]:
        number = value.evaluate(values, np)
        limits = {name: end.evaluate(values, np) for name, end in ends.items()}
        holds = np.isfinite(number) & parameter.interval.holds(number, limits)
        return holds, [number, *limits.values()]

    keys = tuple(name for formula in (value, *ends.values()) for name in formula.names)
    complaint = f"{label} = {{:g}} is outside its valid range {parameter.valid}"
    return _Condition(
        keys, test, complaint + "".join(f", with {e} = {{:g}}" for e in ends), value.axes
    )


def _in_order(label: str, earlier: Formula, later: Formula) -> _Condition:
    def test(values: Values) -> tuple[np.ndarray, list[np.ndarray]]:
        first, second = earlier.evaluate(values, np), later.evaluate(values, np)
        return first <= second, [second, first]

    complaint = f"{label}.times must not decrease, but {{:g}} follows {{:g}}"
    return _Condition(earlier.names + later.names, test, complaint)
