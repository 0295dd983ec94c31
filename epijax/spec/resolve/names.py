"""Checks that each name in a spec is known, and is in a table that may have it.

For example, `[parameters] betta = 0.3` is refused if the model has no `betta`. A *spec* is the
user's TOML file. A *key* names a value: a parameter or a constant by its own name, and an initial
value as `initial.I`. `varied` maps each key that is swept, fitted or controlled to the name of its
table, such as "grid". A *derived* name is one that a Python model computes from its parameters, and
`order` is the order of a fractional derivative. `instance.py` calls this module.
"""

from collections.abc import Collection, Mapping

from epijax.errors import InputError, suggest
from epijax.model.instance import SCENARIO_INDEX, initial_key, name_of
from epijax.model.model import Model
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.spec import Spec


def keys_in_scenarios(spec: Spec) -> dict[str, str]:
    """Return the keys that [scenarios] set, each with the first scenario's place in the spec."""
    places: dict[str, str] = {}
    for label, entries in spec.scenarios.items():
        for key in entries:
            places.setdefault(key, f"scenarios.{label}")
    return places


def check_given(spec: Spec, model: Model, varied: Mapping[str, str]) -> None:
    """Raise `InputError` for a name that the model lacks, that is malformed, or that is taken.

    These checks parse no expression, so they run before the others.
    """
    for table, names, known, kind in (
        ("parameters", spec.parameters, model.declared, "parameter"),
        ("initial", spec.initial, model.initial, "compartment"),
    ):
        for name in names:
            if name not in known:
                hint = _hint_if_derived(name, model) or suggest(name, known)
                raise InputError(f"{table}.{name}: the model has no {kind} {name!r}. {hint}")
    for table in ("schedule", "define"):
        if "order" in getattr(spec, table):
            raise InputError(f"{table}.order: the order cannot change over time")
    parameters = spec.parameters if isinstance(spec.model, ModelTable) else model.declared
    for name in spec.constants:
        if name in {*parameters, *model.initial, *model.derived, "order"}:
            raise InputError(
                f"constants.{name}: the model already has this name; choose another, or set it "
                "under [parameters] or [initial]"
            )
    for table in ("constants", "define"):
        for name in getattr(spec, table):
            if not name.isidentifier():
                raise InputError(f"{table}: {name!r} cannot be a name; use letters, digits and _")
    in_scenarios = keys_in_scenarios(spec)
    for key, place in in_scenarios.items():
        if key in model.initial:
            raise InputError(f"{place}.{key}: {key} is a compartment; write {initial_key(key)}")
        if "." in key and name_of(key) not in model.initial:
            hint = suggest(key, map(initial_key, model.initial))
            raise InputError(f"{place}.{key}: there is no such initial value. {hint}")
    for name in spec.define:
        other = varied.get(name) or in_scenarios.get(name)
        if not other and name in spec.schedule:
            other = "schedule"
        if not other and name in model.initial:
            other = "initial"
        if other:
            raise InputError(f"{name} stands in both [define] and [{other}]; keep it in one")


def check_scheduled(spec: Spec, model: Model, read_as_it_runs: Collection[str]) -> None:
    """Raise `InputError` for a [schedule] of a name that cannot have one, or that nothing reads.

    A parameter of the model may always have a schedule, and a compartment or a derived name never.
    Any other name must be read during the run.

    Args:
        read_as_it_runs: The names that [define], events, objectives and observations read.
    """
    for name in spec.schedule:
        if name not in model.declared and name not in read_as_it_runs:
            hint = _hint_if_derived(name, model) or suggest(name, model.declared)
            if name in spec.constants:
                hint = "No flow, and nothing under [define], reads this constant."
            raise InputError(f"schedule.{name}: the model has no parameter {name!r}. {hint}")
        if name in model.derived or name in model.initial:
            raise InputError(
                f"schedule.{name}: this is no parameter. {_hint_if_derived(name, model)}"
            )


def check_varied(
    spec: Spec, model: Model, varied: Mapping[str, str], read: Collection[str]
) -> None:
    """Raise `InputError` for a key in `varied` or [scenarios] that is unused or cannot be set.

    Args:
        read: The names that the spec's expressions read. The model's parameters and initial values
            always count as used.
    """
    usable = {SCENARIO_INDEX, *model.declared, *map(initial_key, model.initial), *read}
    for key, table in {**keys_in_scenarios(spec), **varied}.items():
        if key in model.initial:
            raise InputError(f"{table}.{key}: {key} is a compartment; write {initial_key(key)}")
        if key in model.derived:
            raise InputError(f"{table}.{key}: {_hint_if_derived(key, model)}")
        if key in spec.constants and key not in usable:
            raise InputError(f"{table}.{key}: nothing uses this constant, so it has no effect")
        if key not in usable:
            keys = [known for known in usable - set(model.initial) if name_of(known).isidentifier()]
            hint = suggest(key, sorted(keys))
            raise InputError(f"{table}.{key}: there is no parameter or constant {key!r}. {hint}")


def _hint_if_derived(name: str, model: Model) -> str:
    """Return a hint for an error message if the name is a derived one, and otherwise ""."""
    return f"The model computes {name} from its parameters." if name in model.derived else ""
