"""Resolving all the names and expressions of a spec against its model, to a `ModelInstance`.

A *spec* is the user's TOML file, and its *job* is a sweep, an optimal control or a fit. An
*instance* is what all the runs of a job share: the model with its values, schedules, events,
*definitions* (formulas evaluated throughout a run) and *strata* (axes such as age, whose groups are
*labels*). A *place* is a location in the spec, such as "objective.running".

An *expression* is parsed text; it becomes a *formula* once the strata of its operands are aligned
for broadcasting. A *key* names a value: a parameter or a constant by its own name, and an initial
value as `initial.I`. `setup.set_up` calls this module.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from epijax.errors import about
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, Strata
from epijax.model.events import EventFormulas
from epijax.model.instance import ModelInstance, R0Target, ScheduleFormulas
from epijax.model.model import Model
from epijax.model.outputs import RT, has_rt
from epijax.model.proportional import is_proportional
from epijax.model.system import System, check_state_size
from epijax.spec.resolve import names
from epijax.spec.resolve.changing_values import ChangingValues, following_definition
from epijax.spec.resolve.events import event_of, give_strata_to_zeros
from epijax.spec.resolve.roles import check_computed_once, roles_of
from epijax.spec.resolve.start_values import compute_start_values
from epijax.spec.resolve.values import StartValues, at_the_start
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.fit import FreeByLabel
from epijax.spec.schema.inequality import Inequality
from epijax.spec.schema.spec import Spec, SpecFiles


def instance_of(
    spec: Spec,
    files: SpecFiles,
    model: Model,
    strata: Strata,
    varied: Mapping[str, str],
    varied_axes: Mapping[str, Axes],
) -> tuple[ModelInstance, dict[str, Formula]]:
    """Return the instance, and the formulas that only a control job or a fit needs.

    Those formulas are keyed by place. They are the objective and its constraints, the controls'
    budgets, and the observed quantities with their noise parameters.

    Args:
        varied: For each key that differs between runs or is optimised, the name of the spec's table
            that lists it, such as "grid" or "free".
        varied_axes: The strata of those keys whose values come as arrays, such as draws of a fit.
    """
    # Parse the expressions that are evaluated as the model runs.
    names.check_given(spec, model, varied)
    axes = _compartment_axes(spec, model, strata)
    known = [*axes, *model.declared, *model.derived, *spec.constants, *spec.define, *varied]
    known += [*spec.schedule, *names.keys_in_scenarios(spec), "t"]
    measurable = [*known, RT] if has_rt(model) else known
    defined = {name: _parse(f"define.{name}", text, known) for name, text in spec.define.items()}
    of_job = {place: _parse(place, text, measurable) for place, text in _job_texts(spec).items()}

    # Resolve the values at the start, and then what changes. `axes` gains each name's strata.
    roles = roles_of(spec, model, varied, defined)
    varied_axes = {**_searched_axes(spec, strata), **varied_axes}
    start = StartValues(spec, files, model, strata, axes, varied, varied_axes, roles)
    compute_start_values(start)
    give_strata_to_zeros(start)
    changing = ChangingValues(start, defined)
    formulas = _job_formulas(start, of_job)
    events = [event_of(name, start, measurable) for name in spec.event]
    _check_readers(start, changing, formulas, events)

    system, target = _system_and_target(start, changing)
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


def _compartment_axes(spec: Spec, model: Model, strata: Strata) -> dict[str, Axes]:
    """Return the strata of each compartment: as the spec's `model.by` says, or by default all.

    A Python model sets which of its own strata each compartment has. It is copied for each label of
    the spec's other strata, so every compartment has those.
    """
    stated = (spec.model.by if isinstance(spec.model, ModelTable) else None) or {}
    copied = tuple(name for name in strata.names if name not in model.strata)
    for name, by in stated.items():
        with about(f"model.by.{name}"):
            strata.axes_for(by, most=1)
    listed = {name: stated.get(name, copied + model.axes(name)) for name in model.compartments}
    check_state_size(strata, list(listed.values()))
    return {name: strata.axes_for(by) for name, by in listed.items()}


def _searched_axes(spec: Spec, strata: Strata) -> dict[str, Axes]:
    """Return the strata of each key under [control] or [free] that the spec gives a `by`."""
    stated = {("control", key): control.by for key, control in spec.control.items()}
    for key, entry in spec.free.items():
        if isinstance(entry, FreeByLabel):
            stated["free", key] = entry.by
    axes = {}
    for (table, key), by in stated.items():
        if by:
            with about(f"{table}.{key}.by"):
                axes[key] = strata.axes_for(by, most=1)
    return axes


def _job_texts(spec: Spec) -> dict[str, float | str]:
    """Return the expressions under [observe] and [objective], by their places in the spec."""
    texts: dict[str, float | str] = {
        f"observe.{column}": observation.text for column, observation in spec.observe.items()
    }
    for column, observation in spec.observe.items():
        texts |= {f"observe.{column}.{key}": text for key, text in observation.arguments.items()}
    if spec.objective:
        texts["objective.running"] = spec.objective.running or 0
        texts["objective.terminal"] = spec.objective.terminal or 0
        for (key, index), text in spec.objective.limits.items():
            texts |= Inequality.parse(text).placed(f"objective.{key}[{index}]")
    return texts


def _parse(place: str, text: float | str, known: Collection[str]) -> Expression:
    """Return the expression at this place of the spec, which may read only `known` names."""
    with about(place):
        return Expression.parse(text).require_names(known)


def _job_formulas(start: StartValues, expressions: Mapping[str, Expression]) -> dict[str, Formula]:
    """Return the formulas of the controls' budgets and of these expressions, by their places."""
    formulas = {}
    for key, control in start.spec.control.items():
        if control.budget is not None:
            place = f"control.{key}.budget"
            formulas[place] = start.formula(place, control.budget).requiring_axes(
                (), start.strata, place
            )
    for place, expression in expressions.items():
        with about(place):
            formulas[place] = Formula.from_expression(expression, start.strata, start.axes)
    return formulas


def _check_readers(
    start: StartValues,
    changing: ChangingValues,
    formulas: Mapping[str, Formula],
    events: Sequence[EventFormulas],
) -> None:
    """Raise `InputError` for the faults that show only once all formulas are known.

    A name's *readers* are the formulas that use it. The faults are a schedule or a varied key with
    no reader, and a value that is computed once, before the run, but reads a name that changes.
    """
    spec, model = start.spec, start.model
    readers: list[Formula | ScheduleFormulas] = [*formulas.values(), *changing.definitions.values()]
    readers += [formula for event in events for formula in (*event.action.formulas, *event.times)]
    names.check_scheduled(spec, model, {name for reader in readers for name in reader.names})

    readers += [*changing.schedules.values(), *([changing.target.r0] if changing.target else [])]
    read = {name for reader in readers for name in reader.names}
    check_computed_once(spec, start.roles, start.reads, {*read, *model.declared})

    read |= {name for (_, key), keys in start.reads.items() for name in keys if name != key}
    read |= {key for key in spec.schedule if at_the_start(key) in start.formulas}
    names.check_varied(spec, model, start.varied, read)


def _system_and_target(
    start: StartValues, changing: ChangingValues
) -> tuple[System, R0Target | None]:
    """Return the model with its strata and definitions, and any `beta = { r0 = ... }` target.

    If that target R0 changes over time, beta(t) is by default read from a table of R0 against beta.
    If the flows show R0 to be proportional to beta, `factor * R0(t)` replaces the table here.
    """
    system = System.from_model(start.model, start.strata, start.axes, changing.definitions)
    # The user's parameters that became definitions. Internal helper names are not identifiers.
    followed = filter(str.isidentifier, changing.definitions.keys() - changing.written.keys())
    system, target = replace(system, followed=frozenset(followed)), changing.target
    if target and target.response and is_proportional(system, target.key):
        target = target._replace(response="proportional")
        definitions = {**system.definitions, target.key: following_definition(target)}
        system = replace(system, definitions=definitions)
    return system, target
