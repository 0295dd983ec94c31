"""The `ModelInstance`: a model with all the values, schedules and events that a spec gives it.

A *spec* is the user's TOML file. Three classes describe a model, and each contains the one before:

1. `Model`: the equations and their defaults, such as an SIR model.
2. `System`: that model with the spec's *strata* (such as age, whose groups are its *labels*) and
   *definitions* (named formulas evaluated at every moment, such as `N = S + I + R`). It fixes the
   shape of every array, and has none of the spec's values.
3. `ModelInstance`: that system with the spec's values, such as `gamma = "1/7"`.

A *run* is one solve, in which some of the instance's values are overridden, as when a sweep tries
beta = 0.3. A value's *key* is its name, or `initial.I` for the initial value of the compartment I.
A value is a number, or an array of shape (*strata, runs) whose last axis may have length 1. A
`Formula` is parsed arithmetic on keys. A *scenario* is a named set of changes to the values, and is
one table under the spec's [scenarios].

`spec/resolve` builds an instance from a spec, and `dynamics/problem.py` makes a pytree of it.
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
"""The key whose value is the index of a run's scenario in `ModelInstance.scenario_names`."""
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
    """Return all values by key: the `fixed` values, the `overrides`, and the formulas' results.

    An override replaces the formula of the same key. But a formula that reads its own key, as a
    scenario's `beta = "0.6*beta"` may, is applied to the override.

    Args:
        formulas: (key, formula) pairs, in dependency order.
        xp: `numpy` or `jax.numpy`.
        operations: The functions that formulas may apply beyond those of `xp`.
    """
    values = {**fixed, **overrides}
    for key, formula in formulas:
        if key not in overrides or key in formula.names:
            values[key] = formula.evaluate(values, xp, operations)
    return values


class ScheduleFormulas(NamedTuple):
    """A parameter that changes at given times, such as beta = 0.3 from day 0 and 0.1 from day 20.

    A spec's schedule is resolved into this class. In `dynamics` it becomes a `ScheduleTemplate`,
    and then a `Schedule` of arrays.

    Attributes:
        times: Not decreasing. The first is <= 0.
        values: `values[i]` is in force from `times[i]` on.
        linear: Whether to interpolate linearly between the values instead.
    """

    times: Sequence[Formula]
    values: Sequence[Formula]
    linear: bool = False

    @property
    def names(self) -> set[str]:
        """The names that its times and values read."""
        return {name for entry in (*self.times, *self.values) for name in entry.names}


class R0Target(NamedTuple):
    """A request to *calibrate* a parameter: "choose beta so that R0 = 2.5".

    A spec writes that request as `beta = { r0 = 2.5 }`. Each run then solves for its own beta.

    Attributes:
        key: The parameter to solve for, here "beta".
        r0: The R0 to reach, here 2.5.
        at: The population in which R0 is computed: the initial one, with its infected put back
            where they came from ("start"), or the disease-free equilibrium ("rest"). None if the
            spec does not say, which is computed as "rest".
        scenario_index: The index of the one scenario in which to calibrate, such as a baseline. The
            other scenarios reuse the value found there. If None, each is calibrated by itself.
        response: None if `r0` is constant within a run. If `r0` changes over time, the parameter is
            recomputed from it at every moment: by one factor if R0 is "proportional" to the
            parameter, and otherwise from R0 "tabulated" against the parameter.
    """

    key: str
    r0: Formula
    at: Literal["start", "rest"] | None = None
    scenario_index: int | None = None
    response: R0Response | None = None


@dataclass(frozen=True, eq=False)
class ModelInstance:
    """A `System` with the values that all runs share. Each run overrides some of those values.

    Attributes:
        system: The equations and the shapes of the arrays.
        fixed: The parameters, constants and initial values that are already numbers, by key.
        formulas: The values that are computed from other keys once before each run, such as
            `gamma = "1/days"`. They are by key, in dependency order.
        schedules: The parameters and constants that change at given times, by name.
        target: The request to choose a parameter so that R0 has a given value, if there is one.
        events: Sudden changes, such as a vaccination day, each with its times or its condition.
        scenario_names: The scenarios' names. A run's value of `SCENARIO_INDEX` picks one.
        roles: A table of what each name's value depends on. For example, `roles["beta"]` tells
            whether beta differs between runs, and whether a schedule or an event changes it.
        levels: Scheduled values that are kept only to be checked against their parameter's valid
            range. A schedule with the values `[0.3, "0.1*S/N"]` reads the state, so it becomes a
            definition and is not in `schedules`. Its values that are known at the start, here 0.3,
            are listed under the parameter's name.
        acting_on_schedules: The (scenario name, key) pairs for which a scenario transforms every
            value of a schedule. It has ("masks", "beta") if beta has a schedule and the scenario
            "masks" says `beta = "0.6*beta"`.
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
        """The parameters and constants that a schedule, an event or an optimal control changes."""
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
        """Return a copy with the formulas that are the same in all runs evaluated, into `fixed`.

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
        """Return the `overridden` keys on which the values of `keys` depend.

        With `gamma = "1/days"`, and with days and beta overridden, gamma depends on {"days"}. A key
        that is overridden depends on itself.
        """
        return self._needed(keys, overridden).intersection(overridden)

    def values_for(
        self, keys: Iterable[str], overrides: Mapping[str, np.ndarray]
    ) -> dict[str, Value]:
        """Compute the values of `keys` in several runs with NumPy, to check them before any solve.

        With `gamma = "1/days"`, `values_for(["gamma"], {"days": np.array([2, 4])})` has
        `gamma = [0.5, 0.25]`. The result also has the `fixed` values and the overrides. Formulas
        that `keys` do not need are skipped.

        Args:
            overrides: By key, an array of shape (runs,). If the key has strata, every label gets
                the run's one number.
        """
        needed = self._needed(keys, overrides)
        formulas = [(key, formula) for key, formula in self.formulas.items() if key in needed]
        by_label = {key: spread(np, values, self.shape(key)) for key, values in overrides.items()}
        with np.errstate(all="ignore"):
            return compute_values(formulas, self.fixed, by_label, np)

    def largest_size(self, keys: Iterable[str], overridden: Collection[str]) -> int:
        """Return the number of entries per run in the largest value that `values_for` computes.

        A caller uses it to bound the memory, by limiting the number of runs that it asks for.
        """
        keys = list(keys)
        computed = self._needed(keys, overridden) & {*self.formulas, *overridden}
        sizes = [self.system.strata.size(self.axes(key)) for key in [*keys, *computed]]
        return max(sizes, default=1)

    def _needed(self, keys: Iterable[str], overridden: Collection[str]) -> set[str]:
        """Return the keys and all their dependencies, skipping formulas that overrides replace."""
        needs = {
            key: formula.names
            for key, formula in self.formulas.items()
            if key not in overridden or key in formula.names
        }
        return with_dependencies(keys, needs)
