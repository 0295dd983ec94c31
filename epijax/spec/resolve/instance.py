"""A spec's names and expressions, checked against its model."""

from collections.abc import Mapping
from dataclasses import replace

from epijax.errors import about
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, Strata
from epijax.model.instance import ModelInstance, ScheduleFormulas
from epijax.model.model import Model
from epijax.model.outputs import RT, has_rt
from epijax.model.proportional import is_proportional
from epijax.model.system import System, check_state
from epijax.spec.resolve import names, start_values
from epijax.spec.resolve.changing_values import ChangingValues, following_definition
from epijax.spec.resolve.events import event_of, widen
from epijax.spec.resolve.roles import check_computed_once, roles_of
from epijax.spec.resolve.values import StartValues, at_the_start
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.fit import ByLabel
from epijax.spec.schema.inequality import Inequality
from epijax.spec.schema.spec import Files, Spec


def instance_of(
    spec: Spec,
    files: Files,
    model: Model,
    strata: Strata,
    varied: Mapping[str, str],
    drawn_by: Mapping[str, Axes],
) -> tuple[ModelInstance, dict[str, Formula]]:
    """The scenario, and the formulas of the job's own tables by their place in the spec."""
    names.check_given(spec, model, varied)
    axes = _compartments(spec, model, strata)
    known = [*axes, *model.declared, *model.derived, *spec.constants, *spec.define, *varied]
    known += [*spec.schedule, *names.in_scenarios(spec), "t"]
    measurable = [*known, *[RT] * has_rt(model)]
    defined = _parsed({f"define.{name}": text for name, text in spec.define.items()}, known)
    defined = {place.removeprefix("define."): written for place, written in defined.items()}
    of_job = _parsed(_job_texts(spec), measurable)

    roles, by = roles_of(spec, model, varied, defined), {**_by(spec, strata), **drawn_by}
    start = StartValues(spec, files, model, strata, axes, varied, by, roles)
    start_values.compute(start)
    widen(start)
    changing = ChangingValues(start, defined)
    budgets = {f"control.{key}.budget": control.budget for key, control in spec.control.items()}
    formulas = {
        place: start.formula(place, budget).exactly((), strata, place)
        for place, budget in budgets.items()
        if budget is not None
    }
    for place, expression in of_job.items():
        with about(place):
            formulas[place] = Formula.of(expression, strata, axes)
    events = [event_of(name, start, measurable) for name in spec.event]

    readers: list[Formula | ScheduleFormulas] = [*formulas.values(), *changing.definitions.values()]
    readers += [formula for event in events for formula in (*event.action.formulas, *event.times)]
    names.check_scheduled(spec, model, {name for reader in readers for name in reader.names})
    readers += [*changing.schedules.values(), *([changing.target.r0] if changing.target else [])]
    read = {name for reader in readers for name in reader.names}
    check_computed_once(spec, start.roles, start.reads, {*read, *model.declared})
    read |= {name for (_, key), keys in start.reads.items() for name in keys if name != key}
    read |= {key for key in spec.schedule if at_the_start(key) in start.formulas}
    names.check_varied(spec, model, varied, read)

    system, target = System.of(model, strata, axes, changing.definitions), changing.target
    followed = filter(str.isidentifier, changing.definitions.keys() - defined.keys())
    system = replace(system, followed=frozenset(followed))
    if target and target.response and is_proportional(system, target.key):
        target = target._replace(response="proportional")
        definitions = {**system.definitions, target.key: following_definition(target)}
        system = replace(system, definitions=definitions)
    computed = {key: formula.names for key, formula in start.formulas.items()}
    instance = ModelInstance(
        system,
        start.fixed,
        start.formulas,
        changing.schedules,
        target,
        events,
        scenario_names=list(spec.scenarios),
        roles=replace(start.roles, computed_once=computed),
        levels=changing.levels,
        acting_on_schedules={
            (label, key) for key in spec.schedule for label in start.entries.acting_on_schedule(key)
        },
    )
    return instance, formulas


def _compartments(spec: Spec, model: Model, strata: Strata) -> dict[str, Axes]:
    by = (spec.model.by if isinstance(spec.model, ModelTable) else None) or {}
    copied = tuple(name for name in strata.all if name not in model.strata)
    for name, own in by.items():
        with about(f"model.by.{name}"):
            strata.ordered(own, most=1)
    listed = {name: by.get(name, copied + model.axes(name)) for name in model.compartments}
    check_state(strata, list(listed.values()))
    return {name: strata.ordered(own) for name, own in listed.items()}


def _by(spec: Spec, strata: Strata) -> dict[str, Axes]:
    tables = {("control", key): control.by for key, control in spec.control.items()}
    tables |= {("free", key): own.by for key, own in spec.free.items() if isinstance(own, ByLabel)}
    found = {}
    for (table, key), by in tables.items():
        if by:
            with about(f"{table}.{key}.by"):
                found[key] = strata.ordered(by, most=1)
    return found


def _job_texts(spec: Spec) -> dict[str, float | str]:
    texts: dict[str, float | str] = {
        f"observe.{key}": own.text for key, own in spec.observe.items()
    }
    for column, own in spec.observe.items():
        texts |= {f"observe.{column}.{key}": text for key, text in own.arguments.items()}
    if spec.objective:
        texts["objective.running"] = spec.objective.running or 0
        texts["objective.terminal"] = spec.objective.terminal or 0
        for (key, index), text in spec.objective.limits.items():
            texts |= Inequality.parse(text).placed(f"objective.{key}[{index}]")
    return texts


def _parsed(texts: Mapping[str, float | str], known: list[str]) -> dict[str, Expression]:
    expressions = {}
    for place, text in texts.items():
        with about(place):
            expressions[place] = Expression.parse(text).require(known)
    return expressions
