"""Refusing values outside their valid ranges before anything is solved, with the reason.

A *run* is one solve with one set of values, and a value's *key* is its name, or `initial.I`. A
`ModelInstance` is a model with the values that its runs share. For each key that differs between
runs, the caller gives *probes*: values that span the key's range, such as those of a grid. Each
*requirement*, such as "beta is in [0, 1]", is tested with NumPy on combinations of the probes. If
there are too many combinations, only the extremes are tried. Bad values that are missed here are
caught run by run, by `Block.valid` in `dynamics`.

A *schedule* changes a parameter at given times. A *definition* is a named formula that is evaluated
at every moment of a run, and so cannot be tested here. A range's *ends* may name other parameters,
as in `[0, psi_max]`.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epijax.errors import InputError
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, Value
from epijax.model.instance import SCENARIO_INDEX, ModelInstance, Values, initial_key
from epijax.model.parameter import POPULATION, Parameter

Probes = Mapping[str, np.ndarray]
"""For each key that differs between runs, a 1-D array of values that span its range."""

_MOST_ENTRIES = 1_000_000  # In one array, over all the combinations that are tried.
# Dummy parameters, used only for their ranges: an event's times, and the interval between them.
_FINITE, _POSITIVE = Parameter(0.0), Parameter(1.0, valid="(0, inf)")


class _Requirement(NamedTuple):
    """Something that must be true of the values of every run.

    Attributes:
        keys: The keys that the test reads. The first is the subject of the message.
        test: Takes values by key. Returns a mask of shape (*strata, runs) that is true where the
            requirement is met, and the numbers for the message.
        message: A template that says what is wrong, with a `{:g}` for each of those numbers.
        axes: The strata of the test's result.
    """

    keys: tuple[str, ...]
    test: Callable[[Values], tuple[Value, list[Value]]]
    message: str
    axes: Axes = ()


def check_ranges(instance: ModelInstance, probes: Probes, searched: Collection[str] = ()) -> None:
    """Raise `InputError` if any combination of the `probes` gives a value outside its range.

    Args:
        searched: The keys whose combinations need not all occur, such as those that a fit chooses.
            A requirement that depends on two or more of these keys passes if any combination meets
            it. So two fitted times of a schedule may have overlapping bounds, though the times must
            be in order.
    """
    calibrated = [instance.target.key] if instance.target else []
    for requirement in _requirements(instance):
        if instance.sources(requirement.keys, calibrated):  # It is solved for later, from R0.
            continue
        runs, values = _combinations(instance, requirement.keys, probes)
        with np.errstate(all="ignore"):
            is_met, numbers = requirement.test(values)
        is_met = np.atleast_1d(is_met)
        by_run = is_met.reshape(-1, is_met.shape[-1]).all(axis=0)
        is_enough = by_run.any() if len(runs.keys() & searched) > 1 else by_run.all()
        if not is_enough:
            entry = tuple(map(int, np.unravel_index(is_met.argmin(), is_met.shape)))
            shown = (np.broadcast_to(number, is_met.shape)[entry] for number in numbers)
            where = _locate_failure(instance, requirement, runs, entry)
            raise InputError(requirement.message.format(*shown) + where)


def _locate_failure(
    instance: ModelInstance, requirement: _Requirement, runs: Probes, entry: Sequence[int]
) -> str:
    """Return words such as " (at age 'old', mu = 2)" for the entry that fails, or "" if none apply.

    Args:
        runs: The combinations that were tried: by key, an array of shape (runs,).
        entry: The failing index along each of the requirement's strata, and then the run's index.
    """
    run, parts = entry[-1], []
    if requirement.axes:
        parts.append(instance.system.strata.describe_entry(requirement.axes, entry))
    if SCENARIO_INDEX in runs:
        parts.append(f"scenario {instance.scenario_names[int(runs[SCENARIO_INDEX][run])]!r}")
    for key, values in runs.items():
        if key not in (requirement.keys[0], SCENARIO_INDEX):
            parts.append(f"{key} = {values[run]:g}")
    return f" (at {', '.join(parts)})" if parts else ""


def values_over_probes(instance: ModelInstance, formula: Formula, probes: Probes) -> np.ndarray:
    """Return the formula's values over the combinations of the `probes` that it depends on."""
    with np.errstate(all="ignore"):
        _, values = _combinations(instance, formula.names, probes)
        return np.asarray(formula.evaluate(values, np))


def _combinations(
    instance: ModelInstance, keys: Iterable[str], probes: Probes
) -> tuple[Probes, Values]:
    """Return runs that combine the probes on which `keys` depend, and the values in those runs.

    The runs are given by key, as arrays of shape (runs,). They are the full grid of the probes if
    that is small enough, or else the grid's corners. If even the corners are too many, there are
    two runs: one with every key at its minimum, and one with every key at its maximum.
    """
    relevant = {key: probes[key] for key in sorted(instance.sources(keys, probes))}
    extremes = {key: np.array([probe.min(), probe.max()]) for key, probe in relevant.items()}
    most_runs = _MOST_ENTRIES / instance.largest_size(keys, probes)
    runs = extremes
    for grid in (relevant, extremes):
        if np.prod([float(len(axis)) for axis in grid.values()]) <= most_runs:
            mesh = np.meshgrid(*grid.values(), indexing="ij")
            runs = {key: values.ravel() for key, values in zip(grid, mesh, strict=True)}
            break
    return runs, instance.values_for(keys, runs)


def _requirements(instance: ModelInstance) -> Iterator[_Requirement]:
    """Yield all that is required of an instance's values."""
    for key in map(initial_key, instance.system.model.compartments):
        yield _in_range(key, _named(instance, key), POPULATION, {})
    yield from _parameter_requirements(instance)
    for name, schedule in instance.schedules.items():
        for earlier, later in pairwise(schedule.times):
            first, second = earlier.bare_number, later.bare_number
            # Two numbers that are already in order need no test.
            if first is None or second is None or first > second:
                # An internal name such as "beta, position" starts with the user's.
                yield _in_order(f"schedule.{name.partition(',')[0]}", earlier, later)
    yield from _event_requirements(instance)
    if instance.target and not instance.target.response:
        yield _in_range(f"{instance.target.key}.r0", instance.target.r0, POPULATION, {})


def _parameter_requirements(instance: ModelInstance) -> Iterator[_Requirement]:
    """Yield that each parameter is in its range, at every value of the schedules involved."""
    schedules = instance.schedules
    for name, parameter in _parameters_with_values(instance).items():
        value, ends = _named(instance, name), _named_ends(instance, parameter)
        if name in schedules:
            for level in entries_to_check(schedules[name].values):
                yield _in_range(f"schedule.{name}", level, parameter, ends)
            continue
        yield _in_range(name, value, parameter, ends)
        for end in ends.keys() & schedules:
            for level in entries_to_check(schedules[end].values):
                yield _in_range(name, value, parameter, ends | {end: level})
    # A scheduled parameter that became a definition: test its values that are known at the start.
    for name, levels in instance.levels.items():
        parameter = instance.system.model.declared[name]
        if instance.roles.known_at_start(parameter.interval.names):
            ends = _named_ends(instance, parameter)
            for level in levels:
                yield _in_range(f"schedule.{name}", level, parameter, ends)


def _event_requirements(instance: ModelInstance) -> Iterator[_Requirement]:
    """Yield that events have finite times and positive intervals, and set valid numbers."""
    settable = dict.fromkeys(instance.system.rows, POPULATION) | _parameters_with_values(instance)
    for action, times, repeats in instance.events:
        place = f"event.{action.name}"
        for time in entries_to_check(times):
            yield _in_range(f"{place}.at", time, _FINITE, {})
        if repeats:
            _, interval, _ = times or action.moving_times
            if instance.roles.known_at_start(interval.names):
                yield _in_range(f"{place}.at.every", interval, _POSITIVE, {})
        for name, value in action.sets:
            if value.bare_number is not None and name in settable:
                ends = _named_ends(instance, settable[name])
                yield _in_range(f"{place}.set.{name}", value, settable[name], ends)


def _parameters_with_values(instance: ModelInstance) -> dict[str, Parameter]:
    """Return the model's parameters, without those that a definition has replaced."""
    system = instance.system
    return {name: p for name, p in system.model.declared.items() if name not in system.definitions}


def _named(instance: ModelInstance, key: str) -> Formula:
    """Return the formula that reads one key."""
    return Formula.named(key, instance.axes(key))


def _named_ends(instance: ModelInstance, parameter: Parameter) -> dict[str, Formula]:
    """Return a formula for each end of a parameter's range that names another parameter."""
    return {end: _named(instance, end) for end in parameter.interval.names}


def entries_to_check(entries: Sequence[Formula]) -> list[Formula]:
    """Return those of a list of values or times that need testing against a range.

    Of the literal numbers, only the least and the greatest are kept. All other formulas are kept.
    """
    numbers = [entry for entry in entries if entry.bare_number is not None]
    numbers.sort(key=lambda entry: entry.leaves)
    extremes = numbers if len(numbers) < 2 else [numbers[0], numbers[-1]]
    return [*extremes, *(entry for entry in entries if entry.bare_number is None)]


def _in_range(
    subject: str, value: Formula, parameter: Parameter, ends: Mapping[str, Formula]
) -> _Requirement:
    """Return the requirement that `value` is finite and within a parameter's range.

    Args:
        subject: What to call the value in the message.
        ends: A formula for each end of the range that is a name.
    """

    def test(values: Values) -> tuple[Value, list[Value]]:
        number = value.evaluate(values, np)
        limits = {name: end.evaluate(values, np) for name, end in ends.items()}
        is_met = np.isfinite(number) & parameter.interval.contains(number, limits)
        return is_met, [number, *limits.values()]

    keys = tuple(name for formula in (value, *ends.values()) for name in formula.names)
    message = f"{subject} = {{:g}} is outside its valid range {parameter.valid}"
    message += "".join(f", with {end} = {{:g}}" for end in ends)
    return _Requirement(keys, test, message, value.axes)


def _in_order(subject: str, earlier: Formula, later: Formula) -> _Requirement:
    """Return the requirement that one time of the schedule `subject` is not after the next."""

    def test(values: Values) -> tuple[Value, list[Value]]:
        first, second = earlier.evaluate(values, np), later.evaluate(values, np)
        return first <= second, [second, first]

    message = f"{subject}.times must not decrease, but {{:g}} follows {{:g}}"
    return _Requirement(earlier.names + later.names, test, message)
