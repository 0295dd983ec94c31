"""From `beta = { r0 = "R0" }` to the target of a calibration."""

from epijax.errors import InputError, about, require_known
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.model.instance import R0Target, initial_key
from epijax.model.roles import Role
from epijax.model.system import reached
from epijax.spec.resolve.values import StartValues
from epijax.spec.schema.strata import R0Table


def follows_target(start: StartValues) -> bool:
    """Whether there is a parameter given by an R0 that changes. If so, it gets that R0's role.

    An R0 that reads a control counts too, since calibrating leaves the controls out.
    """
    if (key := start.calibrated) is None:
        return False
    with about(start.place(key)):
        names = Expression.parse(_table(start).r0).names
    keys = [initial_key(name) if name in start.model.initial else name for name in names]
    others = [other for other in keys if other != key]
    if start.roles.known_at_start(others) and Role.CONTROL not in start.roles.of(others):
        return False
    start.roles = start.roles.following({key: keys})
    return True


def target_of(start: StartValues) -> R0Target:
    """The target, checked against the scenarios."""
    assert start.calibrated is not None
    key, table, labels = start.calibrated, _table(start), list(start.spec.scenarios)
    r0 = start.followed(place := start.place(key), table.r0)
    with about(place):
        r0 = r0.exactly((), start.strata, "r0")
        if key in reached(r0.names, start.roles.computed_once):
            raise InputError(f"the R0 that gives {key} is itself computed from {key}")
        if table.scenario is not None:
            require_known("scenario", [table.scenario], labels, owner="spec")
    if key in start.roles.followed and key not in start.spec.schedule:
        r0 = start.for_running(r0)
    _check_scenarios(start, key, r0, table.scenario)
    return R0Target(key, r0, table.at, labels.index(table.scenario) if table.scenario else None)


def _table(start: StartValues) -> R0Table:
    table = start.given[str(start.calibrated)]
    assert isinstance(table, R0Table)
    return table


def _check_scenarios(start: StartValues, key: str, r0: Formula, held: str | None) -> None:
    """Refuse the entries that need `key` as it is without their scenario, unless it is `held`."""
    remedy = f'calibrate in another scenario, as in {key} = {{ r0 = ..., scenario = "baseline" }}'
    for label in start.entries.by_key.get(key, {}):
        if held is None or label == held:
            raise InputError(
                f"scenarios.{label}.{key}: {key} is set by r0 in this scenario, which would undo "
                f"the entry; {remedy}, or let the scenario set the R0"
            )
    computed = start.entries.computed
    behind_r0 = reached(r0.names, computed)
    for label, entries in start.spec.scenarios.items() if held is None else ():
        read = [name for own in entries for name in start.reads[f"scenarios.{label}.{own}", own]]
        if key in reached(read, computed) and not behind_r0.isdisjoint(entries):
            raise InputError(
                f"scenarios.{label}: it reads {key}, and also changes the R0 that gives {key}; "
                f"{remedy}, or move what reads {key} to [parameters]"
            )
