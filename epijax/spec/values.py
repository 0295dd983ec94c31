"""The values that are known before a run starts: parameters, constants and initial values."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from epijax.errors import InputError, about
from epijax.model.choice import choice_among
from epijax.model.expression import Expression, Operation, quote
from epijax.model.formula import Formula, doubled
from epijax.model.model import Model
from epijax.model.operations import spread
from epijax.model.roles import Roles
from epijax.model.scenario import VARIANT, initial_key, model_values, name_of
from epijax.model.strata import Axes, Strata, Value, in_words
from epijax.model.system import in_order
from epijax.spec.arrays import Entries
from epijax.spec.roles import require_known_at_start
from epijax.spec.scenarios import ScenarioEntries, Source, without_scenario
from epijax.spec.spec import Files, Spec
from epijax.spec.strata import ArrayTable, FromR0
from epijax.spec.tables import Flows

_SEARCHED = ("control", "free")


def at_the_start(key: str) -> str:
    """The name that keeps an initial or fixed value for formulas to read as the model runs."""
    return f"{name_of(key)}, at the start"


@dataclass
class StartValues:
    """Works through a spec's values in the order in which they need each other.

    Attributes:
        axes: By name. It comes with those of the compartments, and gains the others.
        varied: For each key that differs between runs or that the job chooses, its table.
        by: The strata over which a key is free or controlled.
        roles: It gains what these values read.
        fixed: The values that are plain numbers or arrays.
        formulas: The others, each after those that it reads.
        reads: The keys that each value reads, by its place in the spec and its own key.
        arrays: The arrays of numbers that stand in the spec or its files, among the `fixed`.
        calibrated: The parameter that is given by R0, if there is one.
    """

    spec: Spec
    files: Files
    model: Model
    strata: Strata
    axes: dict[str, Axes]
    varied: Mapping[str, str]
    by: Mapping[str, Axes]
    roles: Roles
    fixed: dict[str, Value] = field(default_factory=dict)
    formulas: dict[str, Formula] = field(default_factory=dict)
    reads: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    calibrated: str | None = None

    def __post_init__(self) -> None:
        spec, self._defaults = self.spec, model_values(self.model)
        given = {**spec.constants, **spec.parameters}
        given |= {initial_key(name): value for name, value in spec.initial.items()}
        in_scenarios = {key: None for entries in spec.scenarios.values() for key in entries}
        keys = {**self._defaults, **given, **self.varied, **in_scenarios}
        names = [*map(name_of, keys), *spec.schedule]
        self._known = dict.fromkeys(name for name in names if name not in spec.define)
        self._running = dict.fromkeys([*spec.define, *self.model.derived, "t"])
        self._stated = {*given, *self.varied, "order"}
        if not isinstance(spec.model, Flows):  # The defaults of flows are only placeholders.
            self._stated.update(self._defaults)
        self._sources: dict[str, Source] = {}
        for key, value in given.items():
            if isinstance(value, FromR0):
                with about(self.place(key)):
                    self._set_calibrated(key)
            else:
                self._sources[key] = self._parse(self.place(key), value)
                if self._keeps(key):
                    self.reads[self.place(key), key] = self._keys_in(self._sources[key])
        needs = {key: names for (_, key), names in self.reads.items()}
        self.entries = self._scenario_entries(needs)

        for key in in_order(self.entries.needs({key: needs.get(key, []) for key in keys})):
            if key in keys:
                self._set(key)
            else:
                self._set_without_scenario(self.entries.originals[key])
        computed = {key: formula.names for key, formula in self.formulas.items()}
        self.roles = replace(self.roles, computed_once=computed)

    def formula(self, place: str, given: ArrayTable | float | str) -> Formula:
        """A value for a place that is computed once, and so refuses any name that changes."""
        source = self._parse(place, given)
        with about(place):
            formula = self.bind(source, place)
            remedy = "give it a name that is fixed, or use an event, whose `at` follows changes"
            require_known_at_start(self.spec, self.roles, formula.names, remedy)
        return formula

    def followed(self, place: str, given: ArrayTable | float | str, own: str = "") -> Formula:
        """A value for a place that follows names as they change.

        A compartment's name means its initial value, and the name `own` its fixed value. If
        `roles.known_at_start` holds for the formula's other names, it can be computed once, like
        the `formulas`. If not, it is ready to be evaluated as the model runs.
        """
        known = ChainMap(self._known, self._running)
        with about(place):
            source = self._source(given)
            _require(source, known)
            formula = self.bind(source, place)
        once = self.roles.known_at_start(name for name in formula.names if name != own)
        return formula if once else self.for_running(formula, own)

    def for_running(self, formula: Formula, own: str = "") -> Formula:
        """The formula, with names that last the run for initial values and the fixed `own`."""
        keys = [key for key in formula.names if key == own or key != name_of(key)]
        lasting = {key: at_the_start(key) for key in keys}
        for key, name in lasting.items():
            self.formulas[name] = Formula.named(key)
        return formula.renamed(lasting)

    def choice(self, label: str, options: list[Formula]) -> Formula:
        """The formula that takes each run's scenario's option."""
        formula, entries, tables = choice_among(options, VARIANT, label, self.arrays)
        self.fixed |= tables
        self.formulas |= entries
        return formula

    def entry(self, key: str, label: str, *, own: Formula | None = None) -> Formula:
        """What a scenario gives for `key`, in terms of values without the scenario.

        `own` is what the key's own name stands for, if that is not its fixed value.
        """
        name, place = name_of(key), f"scenarios.{label}.{key}"
        stand_ins = self.entries.stand_ins | ({name: name} if own else {})
        with about(place):
            source = self.entries.by_key[key][label]
            formula = self.bind(source, place, self.axes[name] or None, stand_ins=stand_ins)
        return formula.replacing(name, own) if own else formula

    def is_zero(self, key: str) -> bool:
        if key in self.formulas:
            return self.formulas[key].program == (0.0,)
        return key in self.fixed and key not in self.varied and not np.any(self.fixed[key])

    def fit_to_model(self, name: str, axes: Axes) -> Axes:
        """The strata that a parameter must have if it is to have these.

        A Python model is written for its own strata, and is copied for each label of any others.
        """
        model = self.model
        if name == "order" or (name in model.initial):
            return self.axes.get(name, ())
        if isinstance(self.spec.model, Flows) or name not in {*model.declared, *model.derived}:
            return axes
        copied = tuple(stratum for stratum in axes if stratum not in model.strata)
        if doubled(copied):
            raise InputError(f"the model cannot take a matrix for {name}; read it under [define]")
        return copied + model.axes(name)

    def place(self, key: str) -> str:
        """Where the fixed value of `key` stands in the spec."""
        table = "constants" if key in self.spec.constants else "parameters"
        return key if "." in key else f"{table}.{key}"

    def bind(
        self,
        source: Source,
        key: str,
        each: Axes | None = None,
        *,
        at_start: bool = True,
        stand_ins: Mapping[str, str] | None = None,
    ) -> Formula:
        """The source as a formula.

        Args:
            key: Names the source's numbers, if it is an array.
            each: The strata over which `each(x)` spreads x.
            at_start: Whether a compartment's name means its initial value.
            stand_ins: The names to read in the place of some of the source's.
        """
        if isinstance(source, Expression):
            others = {n: stand_ins[n] for n in source.names if stand_ins and n in stand_ins}
            axes = ChainMap({name: self.axes[other] for name, other in others.items()}, self.axes)
            formula = Formula.of(source, self.strata, axes, each)
            return formula.renamed({n: self._key(n) for n in formula.names if at_start} | others)
        numbers = f"numbers of {key}"
        self.fixed[numbers] = self.arrays[numbers] = source.numbers
        entries = [
            self.bind(entry, key, at_start=at_start, stand_ins=stand_ins)
            for entry in source.expressions.values()
        ]
        entries = [entry.exactly((), self.strata, "an entry") for entry in entries]
        program = [numbers, *(item for entry in entries for item in entry.program)]
        joined = [Operation("assemble", 1 + len(entries), (tuple(source.expressions),))]
        return Formula((*program, *(joined if entries else ())), source.axes, "the values")

    def _keeps(self, key: str) -> bool:
        """Whether the spec's own value is used. For a control, it is the uncontrolled value."""
        return self.varied.get(key) in (None, "control")

    def _key(self, name: str) -> str:
        return initial_key(name) if name in self.model.initial else name

    def _keys_in(self, source: Source) -> list[str]:
        return [self._key(name) for name in source.names]

    def _source(self, given: ArrayTable | float | str) -> Source:
        if isinstance(given, ArrayTable):
            return Entries.of(given, self.strata, self.files)
        return Expression.parse(given)

    def _parse(self, place: str, given: ArrayTable | float | str) -> Source:
        with about(place):
            source = self._source(given)
            if "t" in source.names and "t" not in self._known:
                raise InputError(
                    "this cannot depend on t; put it under [define], or use a [schedule] or an "
                    "event"
                )
            if defined := [name for name in source.names if name in self.spec.define]:
                raise InputError(
                    f"this is computed once, before the run starts, so it cannot read "
                    f"{defined[0]} from [define]. Move this to [define], or that out of it."
                )
            _require(source, self._known)
        return source

    def _scenario_entries(self, needs: Mapping[str, list[str]]) -> ScenarioEntries:
        by_key: dict[str, dict[str, Source]] = {}
        reads: dict[str, set[str]] = {}
        for label, entries in self.spec.scenarios.items():
            for key, value in entries.items():
                if self.varied.get(key) == "control":
                    raise InputError(
                        f"scenarios.{label}.{key}: {key} is a control, so a scenario cannot set "
                        "it; let the scenarios set a factor"
                    )
                place = f"scenarios.{label}.{key}"
                source = by_key.setdefault(key, {})[label] = self._parse(place, value)
                self.reads[place, key] = self._keys_in(source)
                reads.setdefault(key, set()).update(self.reads[place, key])
        computed = {key: names for key, names in needs.items() if key not in self.varied}
        return ScenarioEntries(by_key, reads, computed, self._stated, self.spec.schedule.keys())

    def _set_calibrated(self, key: str) -> None:
        if self.calibrated:
            raise InputError(
                f"{self.calibrated} is already set by r0, which can fix only one value"
            )
        if self.varied.get(key) or key == "order" or self.fit_to_model(key, ()):
            raise InputError(
                "only a single number that is not swept, controlled or free can be set by r0; "
                "vary the expression for r0 in its place"
            )
        self.calibrated = key

    def _set(self, key: str) -> None:
        """Give `key` its strata and its value, which may differ between the scenarios."""
        name, source = name_of(key), self._sources.get(key)
        with about(self.place(key)):
            # A value that is overridden may read names that come later.
            if source is not None and (self._keeps(key) or not source.names):
                self.formulas[key] = self._bound(key, source)
                self.axes[name] = self.formulas[key].axes
            else:
                self.axes[name] = self.fit_to_model(name, self.by.get(key, ()))
                if source is None and key in self._defaults and key != self.calibrated:
                    self.fixed[key] = self._default(key, self.axes[name])
        if labels := self.entries.setting_fixed_value(key):
            self._set_in_scenarios(key, labels)
        self._check_varied(key)

    def _bound(
        self, key: str, source: Source, stand_ins: Mapping[str, str] | None = None
    ) -> Formula:
        """The value that the spec states for `key`, with just the strata that it must have."""
        name, each = name_of(key), None
        if name in self.model.initial or name in self.model.declared:
            each = self.fit_to_model(name, self.strata.all)
        formula = self.bind(source, key, each, stand_ins=stand_ins)
        axes = self.fit_to_model(name, self.by.get(key, formula.axes))
        if key in self.by and name == key and not formula.axes:
            formula = formula.spread(axes, self.strata)
        return formula.exactly(axes, self.strata, name)

    def _default(self, key: str, axes: Axes) -> Value:
        value = self._defaults[key]
        return spread(np, value, self.strata.shape(axes)) if axes else value

    def _is_overridden(self, key: str) -> bool:
        """Whether each run brings its own value for `key`, on which its scenario then acts."""
        return key in self.varied or key == self.calibrated

    def _set_without_scenario(self, key: str) -> None:
        """Give a name to the value that `key` would have if there were no scenarios."""
        name = without_scenario(key)
        self.axes[name] = self.fit_to_model(name_of(key), self.by.get(key, ()))
        if self._is_overridden(key):
            self.formulas[name] = Formula.named(key, self.axes[name])
        elif key in self._sources:
            with about(self.place(key)):
                self.formulas[name] = self._bound(key, self._sources[key], self.entries.stand_ins)
            self.axes[name] = self.formulas[name].axes
        else:
            self.fixed[name] = self._default(key, self.axes[name])

    def _set_in_scenarios(self, key: str, setting: list[str]) -> None:
        """Make the value of `key` a choice by scenario. Those of `setting` give it one."""
        name, has_value = name_of(key), key in self._stated
        if self._is_overridden(key):
            self.formulas.pop(key, None)
        elif key not in self.formulas and has_value:
            self.fixed[f"{name}, default"] = self.fixed[key]
            self.formulas[key] = Formula.named(f"{name}, default", self.axes[name])
        may_gain_strata = self.is_zero(key) or not has_value
        base = self.formulas.pop(key, None) or Formula.named(key, self.axes[name])
        options = dict.fromkeys(self.spec.scenarios, base)
        options |= {label: self.entry(key, label) for label in setting}
        if may_gain_strata:
            axes = self.strata.union({self.axes[name], *(own.axes for own in options.values())})
            self.axes[name] = self.fit_to_model(name, axes)
        for label, option in options.items():
            with about(f"scenarios.{label}.{key}"):
                if not has_value and key in option.names:
                    raise InputError(f"{name} has no value here; give it one outside [scenarios]")
                options[label] = option.exactly(self.axes[name], self.strata, name)
        # A formula that did not read its own key would be replaced by the run's own value.
        unchosen = [base] if self._is_overridden(key) else []
        self.formulas[key] = self.choice(f"{name}, by scenario", [*options.values(), *unchosen])

    def _check_varied(self, key: str) -> None:
        table, axes = self.varied.get(key), self.axes[name_of(key)]
        if table is None or axes == self.by.get(key, ()):
            return
        by = f'"{axes[0]}"' if len(axes) == 1 else str(list(axes)).replace("'", '"')
        remedy = f"vary a constant in it, as in {name_of(key)} = {quote('x*N/sum(N)')} or 'each(x)'"
        if table in _SEARCHED:
            remedy = f"for a value for each label, add by = {by}; or {remedy}"
        raise InputError(f"{table}.{key}: {name_of(key)} is {in_words(axes)}; {remedy}")


def _require(source: Source, known: Mapping[str, object]) -> None:
    """Refuse a source that reads any name but the `known` ones."""
    for part in source.expressions.values() if isinstance(source, Entries) else [source]:
        if not all(name in known for name in part.names):
            part.require(known)
