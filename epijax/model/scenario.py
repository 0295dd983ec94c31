"""A model with the values it runs with, and the conditions those values must meet."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from epijax.errors import InputError
from epijax.model.expression import Expression
from epijax.model.model import Model
from epijax.model.parameter import Parameter

Values = Mapping[str, Any]
"""Numbers, or arrays over runs, by key: `beta`, `onset`, `initial.I`."""

_POPULATION = Parameter(0.0, valid="[0, inf)")
_MAX_PROBES = 1_000_000


def initial_key(compartment: str) -> str:
    return f"initial.{compartment}"


def model_values(model: Model) -> dict[str, float]:
    """The model's own defaults, by key."""
    values = model.defaults | {initial_key(name): value for name, value in model.initial.items()}
    return {key: float(value) for key, value in values.items()}


class Steps(NamedTuple):
    """A piecewise-constant schedule: `values[i]` holds from `times[i]`, and the first time is 0."""

    times: tuple[Expression, ...]
    values: tuple[Expression, ...]

    @classmethod
    def of(cls, name: str, times: Sequence[Expression], values: Sequence[Expression]) -> Self:
        """The schedule of `name`, which keeps its fixed value until the first of `times`."""
        if times and times[0].program == (0.0,):
            return cls(tuple(times), tuple(values))
        return cls((Expression.parse(0), *times), (Expression.named(name), *values))


class _Condition(NamedTuple):
    keys: tuple[str, ...]
    holds: Callable[[Values, ModuleType], Any]
    complaint: Callable[[Values], str]


@dataclass(frozen=True, eq=False)
class Scenario:
    """What all runs of a job share. A run is this with some of the values overridden.

    Attributes:
        model: The model.
        fixed: Parameters, constants and initial values that are plain numbers.
        formulas: Those that are expressions, each after the ones it reads.
        schedules: The parameters that change over time.
    """

    model: Model
    fixed: Values
    formulas: Mapping[str, Expression] = field(default_factory=dict)
    schedules: Mapping[str, Steps] = field(default_factory=dict)

    def resolve(self, overrides: Values, xp: ModuleType) -> dict[str, Any]:
        """Every value of the runs. An override wins over a fixed value and over a formula."""
        values = {**self.fixed, **overrides}
        for key, formula in self.formulas.items():
            if key not in overrides:
                values[key] = self.evaluate(formula, values, xp)
        return values

    def evaluate(self, expression: Expression, values: Values, xp: ModuleType) -> Any:
        """An expression's value before the run starts: a compartment means its initial value."""
        return expression.evaluate({name: values[self.key(name)] for name in expression.names}, xp)

    def key(self, name: str) -> str:
        return initial_key(name) if name in self.model.initial else name

    def sources(self, keys: Collection[str], overridden: Collection[str]) -> set[str]:
        """Those of the `overridden` keys that `keys` are, or are computed from."""
        needed = set(keys)
        for key, formula in reversed(list(self.formulas.items())):
            if key in needed and key not in overridden:
                needed.update(map(self.key, formula.names))
        return needed.intersection(overridden)

    def spanned(self, expression: Expression, probes: Mapping[str, np.ndarray]) -> np.ndarray:
        """The expression's values over the combinations of the `probes` that it depends on."""
        keys = sorted(self.sources([*map(self.key, expression.names)], probes))
        nominal = {key: values[0] for key, values in probes.items()}
        with np.errstate(all="ignore"):
            values = self.resolve(nominal | _product({key: probes[key] for key in keys}), np)
            return np.asarray(self.evaluate(expression, values, np))

    def valid(self, overrides: Values, xp: ModuleType) -> Any:
        """Whether each run meets those conditions that its overrides bear on."""
        with np.errstate(all="ignore"):
            values, valid = self.resolve(overrides, xp), np.True_
            for condition in self._conditions():
                if self.sources(condition.keys, overrides):
                    valid = condition.holds(values, xp) & valid
        return valid

    def check(self, probes: Mapping[str, np.ndarray], searched: Collection[str] = ()) -> None:
        """Refuse the scenario if any combination of the `probes` breaks a condition.

        Where there are too many combinations, only the extremes are tried; `valid` finds the rest.
        A search keeps to what is valid, so a condition between several `searched` keys, such as two
        times of a schedule, need hold only somewhere.
        """
        nominal = {key: values[0] for key, values in probes.items()}
        with np.errstate(all="ignore"):
            shared = self.resolve(nominal, np)
            for condition in self._conditions():
                axes = {key: probes[key] for key in sorted(self.sources(condition.keys, probes))}
                values = self.resolve(nominal | _product(axes), np) if axes else shared
                holds = np.atleast_1d(condition.holds(values, np))
                if not (holds.any() if len(axes.keys() & searched) > 1 else holds.all()):
                    first = np.argmin(holds)
                    run = {key: v[first] if np.ndim(v) else v for key, v in values.items()}
                    causes = [f"{key} = {run[key]:g}" for key in axes if key != condition.keys[0]]
                    where = f" (at {', '.join(causes)})" if causes else ""
                    raise InputError(condition.complaint(run) + where)

    def _conditions(self) -> Iterator[_Condition]:
        for name in self.model.compartments:
            yield self._in_range(initial_key(name), Expression.named(name), _POPULATION)
        for name, parameter in self.model.declared.items():
            if name not in self.schedules:
                yield self._in_range(name, Expression.named(name), parameter)
                continue
            times, levels = self.schedules[name]
            for level in levels:
                yield self._in_range(f"schedule.{name}", level, parameter)
            for earlier, later in pairwise(times):
                yield self._in_order(f"schedule.{name}", earlier, later)
            for other, bounded in self.model.declared.items():
                if name in bounded.interval.names and other not in self.schedules:
                    yield from (self._bounding(other, name, level) for level in levels)

    def _in_range(self, label: str, value: Expression, parameter: Parameter) -> _Condition:
        interval = parameter.interval

        def holds(values: Values, xp: ModuleType) -> Any:
            number = self.evaluate(value, values, xp)
            return xp.isfinite(number) & interval.holds(number, values)

        def complaint(values: Values) -> str:
            ends = "".join(f", with {end} = {values[end]:g}" for end in interval.names)
            number = self.evaluate(value, values, np)
            return f"{label} = {number:g} is outside its valid range {parameter.valid}{ends}"

        return _Condition((*map(self.key, value.names), *interval.names), holds, complaint)

    def _bounding(self, name: str, end: str, level: Expression) -> _Condition:
        """That `name` stays in its range while the scheduled `end` of that range is at `level`."""
        plain = self._in_range(name, Expression.named(name), self.model.declared[name])

        def at_level(values: Values, xp: ModuleType) -> Values:
            return {**values, end: self.evaluate(level, values, xp)}

        return _Condition(
            (*plain.keys, *map(self.key, level.names)),
            lambda values, xp: plain.holds(at_level(values, xp), xp),
            lambda values: plain.complaint(at_level(values, np)),
        )

    def _in_order(self, label: str, earlier: Expression, later: Expression) -> _Condition:
        def holds(values: Values, xp: ModuleType) -> Any:
            return self.evaluate(earlier, values, xp) <= self.evaluate(later, values, xp)

        def complaint(values: Values) -> str:
            at = partial(self.evaluate, values=values, xp=np)
            return f"{label}.times must not decrease, but {at(later):g} follows {at(earlier):g}"

        return _Condition(tuple(map(self.key, earlier.names + later.names)), holds, complaint)


def _product(axes: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """All combinations of the axes, or of their extremes, or failing that the two far corners."""
    extremes = {key: np.array([axis.min(), axis.max()]) for key, axis in axes.items()}
    for choice in (axes, extremes):
        if np.prod([float(len(axis)) for axis in choice.values()]) <= _MAX_PROBES:
            mesh = np.meshgrid(*choice.values(), indexing="ij")
            return {key: values.ravel() for key, values in zip(choice, mesh, strict=True)}
    return extremes
