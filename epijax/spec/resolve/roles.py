"""The roles that a spec's tables give to its names, and the places that refuse a changing name.

A *spec* is the user's TOML file. A name's *role* (`model/roles.py`) says what its value depends on:
the run, a schedule, time, the state or an event. Parameters, constants, initial values and
scenarios are computed once, before a run starts, so they may not read a name that changes during
it. For example, the parameter `beta = "2*gamma"` is refused if gamma has a schedule. A *key* is
such a value's name, or `initial.I` for an initial value.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from epijax.errors import InputError, about
from epijax.expressions.expression import Expression
from epijax.model.instance import initial_key, name_of
from epijax.model.model import Model
from epijax.model.outputs import RT
from epijax.model.roles import Role, Roles
from epijax.model.system import with_dependencies
from epijax.spec.schema.interventions import ListedSchedule
from epijax.spec.schema.spec import Spec
from epijax.spec.schema.strata import ArrayTable, R0Table

_BUILT_IN_NAMES = {"t": Role.TIME, RT: Role.STATE | Role.TIME}
"""The roles of time and of the effective reproduction number, unless the user takes the name."""


def roles_of(
    spec: Spec, model: Model, varied: Mapping[str, str], definitions: Mapping[str, Expression]
) -> Roles:
    """Return the roles of the spec's names, from the tables in which they stand.

    Args:
        varied: For each key that differs between runs or is optimised, the name of its table.
        definitions: The expressions of [define], by name.
    """
    given = dict.fromkeys(varied, Role.PER_RUN)

    def give(name: str, role: Role) -> None:
        """Add a role to those that the name already has."""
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
    taken = {*given, *model.declared, *model.derived, *spec.constants, *definitions}
    taken |= {key for entries in spec.scenarios.values() for key in entries}
    given |= {name: role for name, role in _BUILT_IN_NAMES.items() if name not in taken}
    given |= dict.fromkeys(model.compartments, Role.STATE)

    # `followed` maps each name that is computed during a run to its inputs. Until a Python model is
    # traced, its derived quantities are assumed to read all its parameters.
    followed: dict[str, Iterable[str]] = dict.fromkeys(model.derived, tuple(model.declared))
    followed |= {name: expression.names for name, expression in definitions.items()}
    for name, schedule in spec.schedule.items():
        if isinstance(schedule, ListedSchedule):
            with about(f"schedule.{name}.values"):
                read = {other for value in schedule.values for other in _names_in(value)} - {name}
            followed[name] = sorted(initial_key(n) if n in model.initial else n for n in read)
    return Roles(given, followed)


def _names_in(value: Any) -> Iterator[str]:
    """Yield the names that a number, an expression or an array of these reads."""
    if isinstance(value, str):
        yield from Expression.parse(value).names
    elif isinstance(value, ArrayTable):
        yield from _names_in(value.values)
    elif isinstance(value, list | dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _names_in(entry)


def require_known_at_start(spec: Spec, roles: Roles, names: Iterable[str], remedy: str) -> None:
    """Raise `InputError`, with the `remedy`, if any of the `names` changes during a run.

    Args:
        names: The inputs of a value that is computed only once, before the run.
        remedy: The advice that ends the message.
    """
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
    """Refuse a parameter, constant, initial value or scenario that reads a changing name.

    There is one exception. Suppose that only events change gamma, and `x = "2*gamma"`. Then x may
    read gamma's first value if x cannot go stale: either x is not used during the run, as with an
    initial value, or every event that sets gamma sets x too.

    Args:
        reads: The keys that each value reads, by the value's location and key, such as
            ("parameters.x", "x").
        read_later: The names that are read during the run, as by flows, [define] and events.
    """
    needs: dict[str, set[str]] = {}
    for (_, key), names in reads.items():
        if key == name_of(key):  # It is not an initial value.
            needs.setdefault(key, set()).update(names)
    kept_for_the_run = with_dependencies(read_later, needs) & needs.keys()

    def may_read_first_value(key: str, name: str) -> bool:
        """Return whether only events change `name`, and `key` needs just its first value."""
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
            others = [name for name in names if name != key and not may_read_first_value(key, name)]
            require_known_at_start(spec, roles, others, remedy)


def _why_it_changes(spec: Spec, roles: Roles, name: str) -> str:
    """Return the words that complete "NAME, which ..." with the reason that the name changes."""
    if name in spec.schedule:
        return "has a schedule"
    if name in spec.control and not spec.control[name].constant:
        return "is controlled over time (give it constant = true for one number)"
    for event, table in spec.event.items():
        if name in table.set:
            return f"event.{event} sets"
    return f"is computed from {' and '.join(roles.followed.get(name, ['t']))} as the model runs"
