"""A spec's names and expressions, checked against its model."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import chain

from epijax.errors import InputError, about, suggest
from epijax.model.expression import Expression
from epijax.model.model import Model
from epijax.model.scenario import Scenario, Steps, initial_key, model_values
from epijax.spec.spec import Spec
from epijax.spec.tables import Flows


def job_expressions(spec: Spec, model: Model, varied: Mapping[str, str]) -> dict[str, Expression]:
    texts = {f"control.{key}.budget": control.budget for key, control in spec.control.items()}
    texts |= {
        f"observe.{key}": entry.value or entry.increase for key, entry in spec.observe.items()
    }
    if spec.objective:
        texts |= {
            f"objective.{key}": getattr(spec.objective, key) for key in ("running", "terminal")
        }
    known = [*model.initial, *model.declared, *model.derived, *spec.constants, *varied, "t"]
    expressions = {}
    for place, text in texts.items():
        if text is not None:
            with about(place):
                expressions[place] = Expression.parse(text).require(known)
    return expressions


def scenario_of(
    spec: Spec, model: Model, varied: Mapping[str, str], of_job: Iterable[Expression]
) -> Scenario:
    _check_names(spec, model)
    initial = {initial_key(name): value for name, value in spec.initial.items()}
    given = {**model_values(model), **spec.constants, **spec.parameters, **initial}
    plain = [key for key in {**given, **varied} if "." not in key]
    known = [*model.compartments, *plain]

    def parse(place: str, text: str | float) -> Expression:
        with about(place):
            expression = Expression.parse(text)
            if "t" in expression.names and "t" not in known:
                raise InputError("this cannot depend on t; use a [schedule], or put it in a flow")
            return expression.require(known)

    formulas = {
        key: parse(_place(spec, key), value)
        for key, value in given.items()
        if isinstance(value, str)
    }
    schedules = {
        name: Steps.of(
            name,
            [parse(f"schedule.{name}.times", time) for time in table.times],
            [parse(f"schedule.{name}.values", value) for value in table.values],
        )
        for name, table in spec.schedule.items()
    }
    for name, steps in schedules.items():
        unset = isinstance(spec.model, Flows) and name not in {*spec.parameters, *spec.constants}
        if unset and any(name in entry.names for entry in chain(*steps)):
            raise InputError(f"schedule.{name}: start it at 0, or give {name} a fixed value")
        if readers := [key for key, formula in formulas.items() if name in formula.names]:
            raise InputError(
                f"{_place(spec, readers[0])}: it is computed once, so it cannot follow the "
                f"schedule of {name}; give it a schedule of its own"
            )
    expressions = [
        *of_job,
        *formulas.values(),
        *(e for steps in schedules.values() for e in chain(*steps)),
    ]
    read = {name for expression in expressions for name in expression.names}
    _check_varied(varied, model, usable={*model_values(model), *read}, declared=spec.constants)
    fixed = {key: value for key, value in given.items() if not isinstance(value, str)}
    return Scenario(model, fixed, _in_order(formulas, model, varied), schedules)


def _place(spec: Spec, key: str) -> str:
    return key if "." in key else f"{'parameters' if key in spec.parameters else 'constants'}.{key}"


def _check_names(spec: Spec, model: Model) -> None:
    for table, names, known, kind in (
        ("parameters", spec.parameters, model.declared, "parameter"),
        ("schedule", spec.schedule, model.declared, "parameter"),
        ("initial", spec.initial, model.initial, "compartment"),
    ):
        for name in names:
            if name not in known:
                hint = _computed(name, model) or suggest(name, known)
                raise InputError(f"{table}.{name}: the model has no {kind} {name!r}. {hint}")
    if "order" in spec.schedule:
        raise InputError("schedule.order: the order cannot change over time")
    parameters = spec.parameters if isinstance(spec.model, Flows) else model.declared
    for name in spec.constants:
        if name in {*parameters, *model.initial, *model.derived, "order"}:
            raise InputError(
                f"constants.{name}: the model already has this name; choose another, or set it "
                "under [parameters] or [initial]"
            )
        if not name.isidentifier():
            raise InputError(f"constants: {name!r} cannot be a name; use letters, digits and _")


def _check_varied(
    varied: Mapping[str, str], model: Model, usable: set[str], declared: Iterable[str]
) -> None:
    for key, table in varied.items():
        if key in model.initial:
            raise InputError(f"{table}.{key}: {key} is a compartment; write {initial_key(key)}")
        if key in model.derived:
            raise InputError(f"{table}.{key}: {_computed(key, model)}")
        if key in declared and key not in usable:
            raise InputError(f"{table}.{key}: nothing uses this constant, so it has no effect")
        if key not in usable:
            hint = suggest(key, sorted(usable - set(model.initial)))
            raise InputError(f"{table}.{key}: there is no parameter or constant {key!r}. {hint}")


def _computed(name: str, model: Model) -> str:
    return f"The model computes {name} from its parameters." if name in model.derived else ""


def _in_order(
    formulas: Mapping[str, Expression], model: Model, varied: Mapping[str, str]
) -> dict[str, Expression]:
    needs = {
        key: [initial_key(name) if name in model.initial else name for name in formula.names]
        for key, formula in formulas.items()
        if varied.get(key) in (None, "control")
    }
    try:
        return {
            key: formulas[key] for key in TopologicalSorter(needs).static_order() if key in needs
        }
    except CycleError as error:
        raise InputError(f"{' -> '.join(error.args[1])}: these are defined by each other") from None
