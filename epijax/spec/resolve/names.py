"""Whether each name in a spec stands in a table where it can."""

from collections.abc import Collection, Mapping

from epijax.errors import InputError, suggest
from epijax.model.instance import SCENARIO_INDEX, initial_key, name_of
from epijax.model.model import Model
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.spec import Spec


def in_scenarios(spec: Spec) -> dict[str, str]:
    """The keys that [scenarios] set, each with the first place that does."""
    pairs = [(key, f"scenarios.{label}") for label, own in spec.scenarios.items() for key in own]
    return {key: next(place for k, place in pairs if k == key) for key in dict(pairs)}


def check_given(spec: Spec, model: Model, varied: Mapping[str, str]) -> None:
    for table, names, known, kind in (
        ("parameters", spec.parameters, model.declared, "parameter"),
        ("initial", spec.initial, model.initial, "compartment"),
    ):
        for name in names:
            if name not in known:
                hint = _computed(name, model) or suggest(name, known)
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
    for key, place in (chosen := in_scenarios(spec)).items():
        if key in model.initial:
            raise InputError(f"{place}.{key}: {key} is a compartment; write {initial_key(key)}")
        if "." in key and name_of(key) not in model.initial:
            hint = suggest(key, map(initial_key, model.initial))
            raise InputError(f"{place}.{key}: there is no such initial value. {hint}")
    for name in spec.define:
        other = {**chosen, **varied}.get(name) or (name in spec.schedule and "schedule")
        if other := other or (name in model.initial and "initial"):
            raise InputError(f"{name} stands in both [define] and [{other}]; keep it in one")


def check_scheduled(spec: Spec, model: Model, read_as_it_runs: Collection[str]) -> None:
    for name in spec.schedule:
        if name not in model.declared and name not in read_as_it_runs:
            hint = _computed(name, model) or suggest(name, model.declared)
            if name in spec.constants:
                hint = "No flow, and nothing under [define], reads this constant."
            raise InputError(f"schedule.{name}: the model has no parameter {name!r}. {hint}")
        if name in model.derived or name in model.initial:
            raise InputError(f"schedule.{name}: this is no parameter. {_computed(name, model)}")


def check_varied(
    spec: Spec, model: Model, varied: Mapping[str, str], read: Collection[str]
) -> None:
    usable = {SCENARIO_INDEX, *model.declared, *map(initial_key, model.initial), *read}
    for key, table in {**in_scenarios(spec), **varied}.items():
        if key in model.initial:
            raise InputError(f"{table}.{key}: {key} is a compartment; write {initial_key(key)}")
        if key in model.derived:
            raise InputError(f"{table}.{key}: {_computed(key, model)}")
        if key in spec.constants and key not in usable:
            raise InputError(f"{table}.{key}: nothing uses this constant, so it has no effect")
        if key not in usable:
            keys = [own for own in usable - set(model.initial) if name_of(own).isidentifier()]
            hint = suggest(key, sorted(keys))
            raise InputError(f"{table}.{key}: there is no parameter or constant {key!r}. {hint}")


def _computed(name: str, model: Model) -> str:
    return f"The model computes {name} from its parameters." if name in model.derived else ""
