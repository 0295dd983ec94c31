"""Parameters, constants and initial values, resolved in dependency order.

Each such value in the *spec*, the user's TOML file, has a *key*: its own name, or `initial.I` for
an initial value. To *resolve* a key is to find its *strata* (axes such as age, whose groups are
*labels*), and either a fixed value or a formula that is evaluated before each run starts. The
results go into `start`, a `StartValues` (`values.py`).

A *varied* key is swept, fitted or controlled, so each run brings its own value. A *calibrated* key
is written `beta = { r0 = 2.5 }`, and its value is found later. A *scenario* is a named set of
*entries* like `beta = "beta/2"`; the formula of such a key picks the entry of the run's scenario.
An entry reads *stand-ins*, which are copies of values as they would be without the scenario.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epijax.errors import InputError, about
from epijax.expressions.expression import quote
from epijax.expressions.formula import Formula
from epijax.expressions.operations import spread
from epijax.expressions.strata import Axes, Value, describe_axes
from epijax.model.instance import name_of
from epijax.model.system import dependency_order
from epijax.spec.resolve.scenarios import ScenarioEntries, WrittenValue, without_scenario
from epijax.spec.resolve.values import StartValues
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.strata import R0Table

_SEARCHED_TABLES = ("control", "free")  # Their keys may have a value for each label, with `by`.


def compute_start_values(start: StartValues) -> None:
    """Give every key of `start` its strata and its value, or the formula for it in each run."""
    _Computation(start).run()


class _Computation:
    """One pass over all keys, which first parses their values and then resolves them.

    Attributes:
        start: The state that is filled in.
        _stated: The keys that have a value outside [scenarios].
        _sources: The parsed value of each key that the spec gives, except a calibrated one.
    """

    def __init__(self, start: StartValues) -> None:
        self.start = start
        self._stated = {*start.given, *start.varied, "order"}
        if not isinstance(start.spec.model, ModelTable):  # Flows have only placeholders.
            self._stated.update(start.defaults)
        self._sources: dict[str, WrittenValue] = {}

    def run(self) -> None:
        """Parse all values and scenarios, and then resolve the keys in dependency order."""
        start = self.start
        for key, value in start.given.items():
            if isinstance(value, R0Table):
                with about(start.place(key)):
                    self._set_calibrated(key)
            else:
                self._sources[key] = start.parse(start.place(key), value)
                if self._uses_stated_value(key):
                    start.reads[start.place(key), key] = self._keys_in(self._sources[key])
        needs = {key: names for (_, key), names in start.reads.items()}
        start.entries = self._scenario_entries(needs)

        for key in dependency_order(
            start.entries.needs({key: needs.get(key, []) for key in start.keys})
        ):
            if key in start.keys:
                self._resolve(key)
            else:
                self._set_without_scenario(start.entries.originals[key])
        computed = {key: formula.names for key, formula in start.formulas.items()}
        start.roles = replace(start.roles, computed_once=computed)

    def _uses_stated_value(self, key: str) -> bool:
        """Return whether the value that the spec writes for `key` is used, and not overridden.

        A varied key's written value is overridden, except that a control's serves as the
        uncontrolled baseline.
        """
        return self.start.varied.get(key) in (None, "control")

    def _keys_in(self, source: WrittenValue) -> list[str]:
        """Return the keys that a value reads. A compartment's name means its initial value."""
        return [self.start.key_of(name) for name in source.names]

    def _scenario_entries(self, needs: Mapping[str, list[str]]) -> ScenarioEntries:
        """Return the parsed entries of all scenarios, and record what each reads in `start.reads`.

        Args:
            needs: For each key, the keys that its value outside [scenarios] reads.
        """
        start = self.start
        by_key: dict[str, dict[str, WrittenValue]] = {}
        reads: dict[str, set[str]] = {}
        for scenario, entries in start.spec.scenarios.items():
            for key, value in entries.items():
                if start.varied.get(key) == "control":
                    raise InputError(
                        f"scenarios.{scenario}.{key}: {key} is a control, so a scenario cannot set "
                        "it; let the scenarios set a factor"
                    )
                place = f"scenarios.{scenario}.{key}"
                source = by_key.setdefault(key, {})[scenario] = start.parse(place, value)
                start.reads[place, key] = self._keys_in(source)
                reads.setdefault(key, set()).update(start.reads[place, key])
        computed = {key: names for key, names in needs.items() if key not in start.varied}
        return ScenarioEntries(by_key, reads, computed, self._stated, start.spec.schedule.keys())

    def _set_calibrated(self, key: str) -> None:
        """Record that `key` is given by R0, or raise `InputError` if it cannot be."""
        start = self.start
        if start.calibrated:
            raise InputError(
                f"{start.calibrated} is already set by r0, which can fix only one value"
            )
        if start.varied.get(key) or key == "order" or start.fit_to_model(key, ()):
            raise InputError(
                "only a single number that is not swept, controlled or free can be set by r0; "
                "vary the expression for r0 in its place"
            )
        start.calibrated = key

    def _resolve(self, key: str) -> None:
        """Give `key` its strata and its value, which may differ between the scenarios."""
        start = self.start
        name, source = name_of(key), self._sources.get(key)
        with about(start.place(key)):
            # An overridden value is outside the dependency order, so its inputs may be unresolved.
            if source is not None and (self._uses_stated_value(key) or not source.names):
                start.formulas[key] = self._stated_formula(key, source)
                start.axes[name] = start.formulas[key].axes
            else:
                start.axes[name] = start.fit_to_model(name, start.varied_axes.get(key, ()))
                if source is None and key in start.defaults and key != start.calibrated:
                    start.fixed[key] = self._default(key, start.axes[name])
        if scenarios := start.entries.setting_fixed_value(key):
            self._set_in_scenarios(key, scenarios)
        self._check_varied(key)

    def _stated_formula(
        self, key: str, source: WrittenValue, stand_ins: Mapping[str, str] | None = None
    ) -> Formula:
        """Return the formula that the spec states for `key`, after checking its strata.

        Args:
            stand_ins: For some names in `source`, the stand-in to read instead.
        """
        start = self.start
        name, each = name_of(key), None
        if name in start.model.initial or name in start.model.declared:
            each = start.fit_to_model(name, start.strata.names)
        formula = start.bind(source, key, each, stand_ins=stand_ins)
        axes = start.fit_to_model(name, start.varied_axes.get(key, formula.axes))
        if key in start.varied_axes and name == key and not formula.axes:
            formula = formula.spread(axes, start.strata)
        return formula.requiring_axes(axes, start.strata, name)

    def _default(self, key: str, axes: Axes) -> Value:
        """Return the model's default for `key`, repeated over any of `axes` that it lacks."""
        start = self.start
        value = start.defaults[key]
        return spread(np, value, start.strata.shape(axes)) if axes else value

    def _is_overridden(self, key: str) -> bool:
        """Return whether each run brings its own value for `key`, on which its scenario acts."""
        return key in self.start.varied or key == self.start.calibrated

    def _set_without_scenario(self, key: str) -> None:
        """Add the stand-in for `key`: the value that it would have if there were no scenarios."""
        start = self.start
        name = without_scenario(key)
        start.axes[name] = start.fit_to_model(name_of(key), start.varied_axes.get(key, ()))
        if self._is_overridden(key):
            start.formulas[name] = Formula.named(key, start.axes[name])
        elif key in self._sources:
            with about(start.place(key)):
                start.formulas[name] = self._stated_formula(
                    key, self._sources[key], start.entries.stand_ins
                )
            start.axes[name] = start.formulas[name].axes
        else:
            start.fixed[name] = self._default(key, start.axes[name])

    def _set_in_scenarios(self, key: str, setting: list[str]) -> None:
        """Make the formula of `key` a choice by scenario.

        Args:
            setting: The scenarios that have an entry for `key`. Every other scenario keeps the
                key's value from outside [scenarios].
        """
        start = self.start
        name, has_value = name_of(key), key in self._stated
        if self._is_overridden(key):
            start.formulas.pop(key, None)
        elif key not in start.formulas and has_value:
            start.fixed[f"{name}, default"] = start.fixed[key]
            start.formulas[key] = Formula.named(f"{name}, default", start.axes[name])
        may_gain_strata = start.is_zero(key) or not has_value
        base = start.formulas.pop(key, None) or Formula.named(key, start.axes[name])
        options = dict.fromkeys(start.spec.scenarios, base)
        options |= {scenario: start.entry(key, scenario) for scenario in setting}
        if may_gain_strata:
            axes = start.strata.union(
                {start.axes[name], *(option.axes for option in options.values())}
            )
            start.axes[name] = start.fit_to_model(name, axes)
        for scenario, option in options.items():
            with about(f"scenarios.{scenario}.{key}"):
                if not has_value and key in option.names:
                    raise InputError(f"{name} has no value here; give it one outside [scenarios]")
                options[scenario] = option.requiring_axes(start.axes[name], start.strata, name)
        # A run's own value replaces a formula unless the formula reads that key. So add an option
        # that reads the key and is never chosen.
        unchosen = [base] if self._is_overridden(key) else []
        start.formulas[key] = start.choice(f"{name}, by scenario", [*options.values(), *unchosen])

    def _check_varied(self, key: str) -> None:
        """Raise `InputError` if `key` is varied as one number, but must have strata."""
        start = self.start
        table, axes = start.varied.get(key), start.axes[name_of(key)]
        if table is None or axes == start.varied_axes.get(key, ()):
            return
        by = f'"{axes[0]}"' if len(axes) == 1 else str(list(axes)).replace("'", '"')
        remedy = f"vary a constant in it, as in {name_of(key)} = {quote('x*N/sum(N)')} or 'each(x)'"
        if table in _SEARCHED_TABLES:
            remedy = f"for a value for each label, add by = {by}; or {remedy}"
        raise InputError(f"{table}.{key}: {name_of(key)} is {describe_axes(axes)}; {remedy}")
