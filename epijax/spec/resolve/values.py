"""The values that are known before a run starts, and the formulas that read them."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epijax.errors import InputError, about
from epijax.expressions.choice import choice_among
from epijax.expressions.expression import Expression, Operation
from epijax.expressions.formula import Formula, doubled
from epijax.expressions.strata import Axes, Strata, Value
from epijax.model.instance import SCENARIO_INDEX, initial_key, model_values, name_of
from epijax.model.model import Model
from epijax.model.roles import Roles
from epijax.spec.resolve.arrays import ArrayEntries
from epijax.spec.resolve.roles import require_known_at_start
from epijax.spec.resolve.scenarios import ScenarioEntries, Source
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.spec import Files, Spec
from epijax.spec.schema.strata import ArrayTable


def at_the_start(key: str) -> str:
    """The name that keeps an initial or fixed value for formulas to read as the model runs."""
    return f"{name_of(key)}, at the start"


@dataclass
class StartValues:
    """A spec's values at the start of a run, and how its expressions become formulas over them.

    `start_values.compute` fills in the values.

    Attributes:
        axes: By name. It comes with those of the compartments, and gains the others.
        varied: For each key that differs between runs or that the job chooses, its table.
        by: The strata over which a key is free or controlled.
        roles: It gains what these values read.
        fixed: The values that are plain numbers or arrays.
        formulas: The others, each after those that it reads.
        reads: The keys that each value reads, by its place in the spec and its own key.
        arrays: The arrays of numbers that stand in the spec or its files, among the `fixed`.
        entries: What the scenarios set.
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
        self._known = dict.fromkeys(name for name in names if name not in spec.define)
        self._running = dict.fromkeys([*spec.define, *self.model.derived, "t"])

    def formula(self, place: str, given: ArrayTable | float | str) -> Formula:
        """A value for a place that is computed once, and so refuses any name that changes."""
        source = self.parse(place, given)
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
        formula, entries, tables = choice_among(options, SCENARIO_INDEX, label, self.arrays)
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
        if isinstance(self.spec.model, ModelTable) or name not in {*model.declared, *model.derived}:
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
            return formula.renamed({n: self.key_of(n) for n in formula.names if at_start} | others)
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

    def key_of(self, name: str) -> str:
        """The key of a name's value at the start, which for a compartment is `initial.X`."""
        return initial_key(name) if name in self.model.initial else name

    def _source(self, given: ArrayTable | float | str) -> Source:
        if isinstance(given, ArrayTable):
            return ArrayEntries.of(given, self.strata, self.files)
        return Expression.parse(given)

    def parse(self, place: str, given: ArrayTable | float | str) -> Source:
        """A value that is computed once. It may read only names that have a value by then."""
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


def _require(source: Source, known: Mapping[str, object]) -> None:
    """Refuse a source that reads any name but the `known` ones."""
    for part in source.expressions.values() if isinstance(source, ArrayEntries) else [source]:
        if not all(name in known for name in part.names):
            part.require(known)
