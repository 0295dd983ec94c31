"""The roles that a spec's tables give to its names, and the places that refuse a changing one."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from epijax.errors import InputError, about
from epijax.expressions.expression import Expression
from epijax.model.instance import initial_key, name_of
from epijax.model.model import Model
from epijax.model.outputs import RT
from epijax.model.roles import Role, Roles
from epijax.model.system import reached
from epijax.spec.schema.interventions import ListedSchedule
from epijax.spec.schema.spec import Spec
from epijax.spec.schema.strata import ArrayTable, R0Table

_WORDS = {"t": Role.TIME, RT: Role.STATE | Role.TIME}
"""The names that have a role unless the user has taken them."""


def roles_of(
    spec: Spec, model: Model, varied: Mapping[str, str], definitions: Mapping[str, Expression]
) -> Roles:
    """The roles of the spec's names, before any value has been computed.

    Args:
        varied: For each key that differs between runs or that the job chooses, its table.
        definitions: Those of [define], by name.
    """
    given = dict.fromkeys(varied, Role.PER_RUN)

    def give(name: str, role: Role) -> None:
        given[name] = given.get(name, Role.FIXED) | role

    for name, value in {**spec.constants, **spec.parameters}.items():
        if isinstance(value, R0Table):
            give(name, Role.PER_RUN)
    for key, control in spec.control.items():
        give(key, Role.CONTROL if control.constant else Role.CONTROL | Role.TIME)
    for name, schedule in spec.schedule.items():
        give(name, Role.TIME if schedule.between == "linear" else Role.STEPS)
    for event in spec.event.values():
        for name in event.set.keys() - model.initial.keys():
            give(name, Role.EVENT)
    users_own = {*given, *model.declared, *model.derived, *spec.constants, *definitions}
    users_own |= {key for entries in spec.scenarios.values() for key in entries}
    given |= {name: role for name, role in _WORDS.items() if name not in users_own}
    given |= dict.fromkeys(model.compartments, Role.STATE)

    # What a Python model's derived quantity reads is not known until it is traced.
    followed: dict[str, Iterable[str]] = dict.fromkeys(model.derived, tuple(model.declared))
    followed |= {name: expression.names for name, expression in definitions.items()}
    for name, schedule in spec.schedule.items():
        if isinstance(schedule, ListedSchedule):
            with about(f"schedule.{name}.values"):
                read = {other for value in schedule.values for other in _names_in(value)} - {name}
            followed[name] = sorted(initial_key(n) if n in model.initial else n for n in read)
    return Roles(given, followed)


def _names_in(value: Any) -> Iterator[str]:
    """The names that a number, an expression or an array of these reads."""
    if isinstance(value, str):
        yield from Expression.parse(value).names
    elif isinstance(value, ArrayTable):
        yield from _names_in(value.values)
    elif isinstance(value, list | dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _names_in(entry)


def require_known_at_start(spec: Spec, roles: Roles, names: Iterable[str], remedy: str) -> None:
    """Refuse a value that is computed once, if any of the `names` that it reads changes."""
    for name in names:
        if not roles.known_at_start([name]):
            raise InputError(
                f"it is computed once, so it cannot follow {name}, which "
                f"{_why_it_changes(spec, roles, name)}; {remedy}"
            )


def check_computed_once(
    spec: Spec,
    roles: Roles,
    reads: Mapping[tuple[str, str], Collection[str]],
    read_later: Collection[str],
) -> None:
    """Refuse any parameter, constant, initial value or scenario that reads a changing name.

    A name that only events change has a first value, which may be read where no later value
    could matter: by an initial value, or by a value that those same events set anew.

    Args:
        reads: The keys that each value reads, by its place in the spec and its own key.
        read_later: The names that anything but these values reads.
    """
    needs: dict[str, set[str]] = {}
    for (_, key), names in reads.items():
        if key == name_of(key):
            needs.setdefault(key, set()).update(names)
    kept_for_the_run = reached(read_later, needs) & needs.keys()

    def first_value_will_do(key: str, name: str) -> bool:
        if roles[name] & ~(Role.PER_RUN | Role.CONTROL) != Role.EVENT or name in roles.followed:
            return False
        set_together = all(key in event.set for event in spec.event.values() if name in event.set)
        return set_together or key not in kept_for_the_run

    for (place, key), names in reads.items():
        remedy = f"move {key} to [define], or let an event set it when it should change"
        if key != name_of(key):
            remedy = (
                "give the value at the start a name of its own, and change the compartment later "
                "by an event"
            )
        elif place.startswith("scenarios."):
            remedy = f"let the scenario set a factor, and compute {key} from it under [define]"
        with about(place):
            others = [name for name in names if name != key and not first_value_will_do(key, name)]
            require_known_at_start(spec, roles, others, remedy)


def _why_it_changes(spec: Spec, roles: Roles, name: str) -> str:
    if name in spec.schedule:
        return "has a schedule"
    if name in spec.control and not spec.control[name].constant:
        return "is controlled over time (give it constant = true for one number)"
    for event, table in spec.event.items():
        if name in table.set:
            return f"event.{event} sets"
    return f"is computed from {' and '.join(roles.followed.get(name, ['t']))} as the model runs"
