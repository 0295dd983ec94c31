"""The `ModelInstance`: a `System` with its values, schedules and events.

A *run* is one solve, in which some of the instance's values are overridden. A value's *key* is its
name, or `initial.I` for the initial value of the compartment I. `spec/resolve` builds an instance
from a spec, and `dynamics/problem.py` makes a pytree of it.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Literal, NamedTuple, Self

import numpy as np

from epijax.expressions.formula import Formula
from epijax.expressions.operations import OPERATIONS, Operations, spread
from epijax.expressions.r0_response import R0Response
from epijax.expressions.strata import Axes, Value
from epijax.model.events import EventFormulas
from epijax.model.model import Model
from epijax.model.roles import Roles
from epijax.model.system import System, with_dependencies

Values = Mapping[str, Value]
"""Values by their keys, such as `beta`, `onset`, `initial.I`."""

SCENARIO_INDEX = "scenario index"
"""The key whose value says which of the [scenarios] a run belongs to."""
_INITIAL = "initial."


def initial_key(compartment: str) -> str:
    """Return the key of a compartment's initial value: `initial.I` for I."""
    return _INITIAL + compartment


def name_of(key: str) -> str:
    """Return the name that a key belongs to: I for `initial.I`, and beta for `beta`."""
    return key.removeprefix(_INITIAL)


def model_values(model: Model) -> dict[str, Value]:
    """Return the model's default parameters and initial values, by key, as floats."""
    given = {**model.defaults, **{initial_key(name): v for name, v in model.initial.items()}}
    values = {key: model.laid_out(name_of(key), value) for key, value in given.items()}
    return {key: np.asarray(v, float) if np.ndim(v) else float(v) for key, v in values.items()}


def compute_values(
    formulas: Iterable[tuple[str, Formula]],
    fixed: Values,
    overrides: Values,
    xp: ModuleType,
    operations: Operations = OPERATIONS,
) -> dict[str, Value]:
    """Return all values by key: the `fixed` ones, the `overrides`, and those of the formulas.

    An override takes the place of a formula with the same key, unless that formula reads the key.

    Args:
        formulas: Each with its key, and after those that it reads.
        xp: `numpy` or `jax.numpy`.
    """
    values = {**fixed, **overrides}
    for key, formula in formulas:
        if key not in overrides or key in formula.names:
            values[key] = formula.evaluate(values, xp, operations)
    return values


class ScheduleFormulas(NamedTuple):
    """A schedule: `values[i]` holds from `times[i]`, or if `linear`, straight lines join them.

    The first time is not after 0. A spec's schedule is resolved into this, which becomes a
    `ScheduleTemplate` in a `Problem`, and a `Schedule` of arrays in a `Block`.
    """

    times: Sequence[Formula]
    values: Sequence[Formula]
    linear: bool = False

    @property
    def names(self) -> set[str]:
        """The names that its times and values read."""
        return {name for entry in (*self.times, *self.values) for name in entry.names}


class R0Target(NamedTuple):
    """The parameter `key` takes the value at which R0 is `r0`.

    Attributes:
        at: The state in which R0 is taken, "start" or "rest", if the spec says.
        scenario_index: The position of the scenario whose value all the others take too, if any.
        response: None if `r0` is fixed. If it changes, `key` is a definition that follows it,
            and this says how.
    """

    key: str
    r0: Formula
    at: Literal["start", "rest"] | None = None
    scenario_index: int | None = None
    response: R0Response | None = None


@dataclass(frozen=True, eq=False)
class ModelInstance:
    """What all runs of a job share. A run is this with some of the values overridden.

    Its formulas are computed before the run starts, and read keys.

    Attributes:
        fixed: Parameters, constants and initial values that are known.
        formulas: The others, each after the ones it reads.
        schedules: The parameters and constants that change over time.
        target: The parameter that is given by the R0 that it leads to, if any.
        scenario_names: The names of the [scenarios], among which the key `SCENARIO_INDEX` chooses.
        roles: Whether each name changes, and with what.
        levels: For a scheduled parameter that is computed as a definition, those of its values
            that are known at the start, to check against its valid range.
        acting_on_schedules: The scenario and the key of each entry that acts on a whole schedule.
    """

    system: System
    fixed: Values
    formulas: Mapping[str, Formula] = field(default_factory=dict)
    schedules: Mapping[str, ScheduleFormulas] = field(default_factory=dict)
    target: R0Target | None = None
    events: Sequence[EventFormulas] = ()
    scenario_names: Sequence[str] = ()
    roles: Roles = field(default_factory=Roles)
    levels: Mapping[str, Sequence[Formula]] = field(default_factory=dict)
    acting_on_schedules: Collection[tuple[str, str]] = ()

    @classmethod
    def without_spec(cls, model: Model) -> Self:
        """Return the instance of a model with its own defaults, and no spec."""
        return cls(System.without_spec(model), model_values(model))

    @property
    def changing(self) -> list[str]:
        """The parameters and constants that a schedule, an event or a control changes."""
        system = self.system
        return [
            name
            for name, role in self.roles.given.items()
            if role.changes and name in system.axes and name not in system.rows
        ]

    def axes(self, key: str) -> Axes:
        """Return the strata, such as age, of the value with this key."""
        return self.system.axes.get(name_of(key), ())

    def shape(self, key: str) -> tuple[int, ...]:
        """Return the shape that the value with this key has in one run."""
        return self.system.shape(name_of(key))

    def with_shared_values_computed(self, varied: Collection[str]) -> Self:
        """Return a copy in which each formula that is alike in all runs is a fixed value.

        Args:
            varied: The keys that differ between runs.
        """
        fixed, formulas = dict(self.fixed), {}
        per_run = {*varied, *([self.target.key] if self.target else [])}
        for key, formula in self.formulas.items():
            if per_run.isdisjoint(formula.names):
                with np.errstate(all="ignore"):
                    fixed[key] = formula.evaluate(fixed, np)
            else:
                formulas[key] = formula
                per_run.add(key)
        return replace(self, fixed=fixed, formulas=formulas)

    def sources(self, keys: Iterable[str], overridden: Collection[str]) -> set[str]:
        """Return the `overridden` keys that are among `keys`, or that those are computed from."""
        return self._needed(keys, overridden).intersection(overridden)

    def values_for(
        self, keys: Iterable[str], overrides: Mapping[str, np.ndarray]
    ) -> dict[str, Value]:
        """Return the values of some runs, computed with NumPy as far as `keys` need them.

        Args:
            overrides: By key, one number for each run, which holds for every label.
        """
        needed = self._needed(keys, overrides)
        formulas = [(key, formula) for key, formula in self.formulas.items() if key in needed]
        by_label = {key: spread(np, values, self.shape(key)) for key, values in overrides.items()}
        with np.errstate(all="ignore"):
            return compute_values(formulas, self.fixed, by_label, np)

    def largest_size(self, keys: Iterable[str], overridden: Collection[str]) -> int:
        """Return the size in one run of the largest array that `values_for` makes for the keys."""
        keys = list(keys)
        computed = self._needed(keys, overridden) & {*self.formulas, *overridden}
        sizes = [self.system.strata.size(self.axes(key)) for key in [*keys, *computed]]
        return max(sizes, default=1)

    def _needed(self, keys: Iterable[str], overridden: Collection[str]) -> set[str]:
        """Return the keys and all that they are computed from, once some are `overridden`."""
        needs = {
            key: formula.names
            for key, formula in self.formulas.items()
            if key not in overridden or key in formula.names
        }
        return with_dependencies(keys, needs)
