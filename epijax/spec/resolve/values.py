"""The values that are known before a run starts, and how expressions become formulas over them.

A *spec* is the user's TOML file. A *key* names one of its start values: a parameter or a constant
by its own name, and an initial value as `initial.I`. A *place* is a location in the spec, such as
"parameters.beta", for messages. A *scenario* is a named set of *entries* that override values.

*Strata* are axes such as age, and their groups are *labels*. A *source* is a parsed value: an
expression, or an array of numbers and expressions. It becomes a *formula* once the strata of its
operands are aligned for broadcasting. The other modules of this package share one `StartValues` as
they resolve a spec.
"""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from epijax.errors import InputError, about
from epijax.expressions.choice import choice_among
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula, doubled_strata
from epijax.expressions.strata import Axes, Strata, Value
from epijax.model.instance import SCENARIO_INDEX, initial_key, model_values, name_of
from epijax.model.model import Model
from epijax.model.roles import Roles
from epijax.spec.resolve.arrays import ArrayEntries
from epijax.spec.resolve.roles import require_known_at_start
from epijax.spec.resolve.scenarios import ScenarioEntries, WrittenValue
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.spec import Spec, SpecFiles
from epijax.spec.schema.strata import ArrayTable


def at_the_start(key: str) -> str:
    """Return the made-up name under which a key's start value stays readable during the run.

    For `initial.I` that is "I, at the start". During the run, the bare name means the current value
    of the compartment or the schedule.
    """
    return f"{name_of(key)}, at the start"


@dataclass
class StartValues:
    """The state of a spec's resolution: its values at the start of a run, and their strata.

    `start_values.compute_start_values` fills in the values. Resolving [schedule], [event] and
    [define] then adds further helper values.

    Attributes:
        axes: The strata of each name. At first only the compartments are listed.
        varied: For each key that differs between runs or is optimised, the name of the spec's table
            that lists it, such as "grid".
        varied_axes: The strata of those varied keys that have a value for each label.
        roles: For each name, whether it depends on the run, time, the state or an event.
        fixed: The values that are plain numbers or arrays.
        formulas: The values that are computed from others, in dependency order.
        reads: The keys that each value reads, by its place in the spec and its own key.
        arrays: The subset of `fixed` that is arrays written in the spec or in its files.
        entries: What the scenarios set.
        calibrated: The parameter that is written like `beta = { r0 = 2.5 }`, if there is one.
        defaults: The model's default values, by key.
        given: The unparsed values under [parameters], [constants] and [initial], by key.
        keys: All keys, as a dict that serves as an ordered set.
    """

    spec: Spec
    files: SpecFiles
    model: Model
    strata: Strata
    axes: dict[str, Axes]
    varied: Mapping[str, str]
    varied_axes: Mapping[str, Axes]
    roles: Roles
    fixed: dict[str, Value] = field(default_factory=dict)
    formulas: dict[str, Formula] = field(default_factory=dict)
    reads: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    entries: ScenarioEntries = field(init=False)
    calibrated: str | None = None

    def __post_init__(self) -> None:
        spec = self.spec
        self.defaults = model_values(self.model)
        self.given = {**spec.constants, **spec.parameters}
        self.given |= {initial_key(name): value for name, value in spec.initial.items()}
        in_scenarios = [key for entries in spec.scenarios.values() for key in entries]
        self.keys = dict.fromkeys([*self.defaults, *self.given, *self.varied, *in_scenarios])
        names = [*map(name_of, self.keys), *spec.schedule]
        # The names that have a value before the run starts, and those that have one only in it.
        self._known = dict.fromkeys(name for name in names if name not in spec.define)
        self._changing = dict.fromkeys([*spec.define, *self.model.derived, "t"])

    def formula(self, place: str, written: ArrayTable | float | str) -> Formula:
        """Return the formula of a value that is computed once, such as one of a schedule's times.

        Raises:
            InputError: The value reads a name that changes during the run.
        """
        source = self.parse(place, written)
        with about(place):
            formula = self.bind(source, place)
            remedy = "give it a name that is fixed, or use an event, whose `at` follows changes"
            require_known_at_start(self.spec, self.roles, formula.names, remedy)
        return formula

    def followed(
        self, place: str, written: ArrayTable | float | str, scheduled: str = ""
    ) -> Formula:
        """Return the formula of a value that may read changing names, such as an event's time.

        A compartment's name means its initial value. If no name in the formula changes, it can be
        computed once, before the run. Otherwise it is converted by `as_model_runs`.

        Args:
            scheduled: For one of a schedule's values, that schedule's name, which there means its
                fixed value.
        """
        known = ChainMap(self._known, self._changing)
        with about(place):
            source = self.read_source(written)
            require_names(source, known)
            formula = self.bind(source, place)
        once = self.roles.known_at_start(name for name in formula.names if name != scheduled)
        return formula if once else self.as_model_runs(formula, scheduled)

    def as_model_runs(self, formula: Formula, scheduled: str = "") -> Formula:
        """Return a formula of start values in a form that can be evaluated during the run.

        For example, `initial.I` is replaced by "I, at the start", a copy that is added to
        `formulas`. The same is done for the name `scheduled`, whose schedule hides its fixed value
        during the run.
        """
        keys = [key for key in formula.names if key == scheduled or key != name_of(key)]
        lasting = {key: at_the_start(key) for key in keys}
        for key, name in lasting.items():
            self.formulas[name] = Formula.named(key)
        return formula.renamed(lasting)

    def choice(self, label: str, options: list[Formula]) -> Formula:
        """Return the formula whose value in each run is the option of that run's scenario.

        Args:
            label: A unique prefix for the names of the lookup tables that are added to `fixed`.
            options: One formula for each scenario, in order.
        """
        formula, entries, tables = choice_among(options, SCENARIO_INDEX, label, self.arrays)
        self.fixed |= tables
        self.formulas |= entries
        return formula

    def entry(self, key: str, label: str, *, itself: Formula | None = None) -> Formula:
        """Return the formula that the scenario `label` gives for `key`.

        Every name in the entry means its value without the scenario.

        Args:
            itself: What the key's own name stands for, if not its fixed value. With
                `beta = "0.6*beta"` for a scheduled beta, this is the schedule's current value.
        """
        name, place = name_of(key), f"scenarios.{label}.{key}"
        stand_ins = self.entries.stand_ins | ({name: name} if itself else {})
        with about(place):
            source = self.entries.by_key[key][label]
            formula = self.bind(source, place, self.axes[name] or None, stand_ins=stand_ins)
        return formula.replacing(name, itself) if itself else formula

    def is_zero(self, key: str) -> bool:
        """Return whether `key` is a constant 0. Only 0 may later be broadcast to any strata."""
        if key in self.formulas:
            return self.formulas[key].bare_number == 0
        return key in self.fixed and key not in self.varied and not np.any(self.fixed[key])

    def fit_to_model(self, name: str, axes: Axes) -> Axes:
        """Return the strata that `name` must have, when its value has the strata `axes`.

        In a model that the spec writes as flows, the result is just `axes`. A Python model may
        declare its own strata, and is vectorised over the spec's other strata. If it declares beta
        by age, and the value is by region, beta must be by (region, age). A compartment's strata
        are settled already, and `order`, the order of a fractional derivative, has none.
        """
        model = self.model
        if name == "order" or (name in model.initial):
            return self.axes.get(name, ())
        if isinstance(self.spec.model, ModelTable) or name not in {*model.declared, *model.derived}:
            return axes
        copied = tuple(stratum for stratum in axes if stratum not in model.strata)
        if doubled_strata(copied):
            raise InputError(f"the model cannot take a matrix for {name}; read it under [define]")
        return copied + model.axes(name)

    def place(self, key: str) -> str:
        """Return where the fixed value of `key` stands in the spec, as in "parameters.beta"."""
        table = "constants" if key in self.spec.constants else "parameters"
        return key if "." in key else f"{table}.{key}"

    def bind(
        self,
        source: WrittenValue,
        key: str,
        each: Axes | None = None,
        *,
        at_start: bool = True,
        stand_ins: Mapping[str, str] | None = None,
    ) -> Formula:
        """Return a parsed value as a formula, with the strata of its operands aligned.

        Args:
            key: If the source is an array, its numbers are added to `fixed` as "numbers of KEY".
            each: The strata over which the spec's function `each(x)` broadcasts x.
            at_start: Whether a compartment's name means its initial value.
            stand_ins: For some names in the source, another name to read instead.
        """
        if isinstance(source, Expression):
            stand_ins = stand_ins or {}
            replaced = {name: stand_ins[name] for name in source.names if name in stand_ins}
            axes = ChainMap({name: self.axes[other] for name, other in replaced.items()}, self.axes)
            formula = Formula.from_expression(source, self.strata, axes, each)
            keys = {name: self.key_of(name) for name in formula.names} if at_start else {}
            return formula.renamed(keys | replaced)
        numbers = f"numbers of {key}"
        self.fixed[numbers] = self.arrays[numbers] = source.numbers
        entries = [
            self.bind(entry, key, at_start=at_start, stand_ins=stand_ins)
            for entry in source.expressions.values()
        ]
        entries = [entry.requiring_axes((), self.strata, "an entry") for entry in entries]
        if not entries:
            return replace(Formula.named(numbers, source.axes), text="the values")
        positions = tuple(source.expressions)
        return Formula.call(
            "assemble", numbers, *entries, fixed=(positions,), axes=source.axes, text="the values"
        )

    def key_of(self, name: str) -> str:
        """Return the key of a name's start value, which for a compartment is `initial.X`."""
        return initial_key(name) if name in self.model.initial else name

    def read_source(self, written: ArrayTable | float | str) -> WrittenValue:
        """Return a value of the spec parsed: an expression, or an array with any file read."""
        if isinstance(written, ArrayTable):
            return ArrayEntries.of(written, self.strata, self.files)
        return Expression.parse(written)

    def parse(self, place: str, written: ArrayTable | float | str) -> WrittenValue:
        """Return the source of a value that is computed once, so may not read `t` or [define]."""
        with about(place):
            source = self.read_source(written)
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
            require_names(source, self._known)
        return source


def require_names(source: WrittenValue, known: Mapping[str, object]) -> None:
    """Raise `InputError` if the source, or an entry of it, reads a name that is not `known`."""
    for part in source.expressions.values() if isinstance(source, ArrayEntries) else [source]:
        if not all(name in known for name in part.names):
            part.require_names(known)
