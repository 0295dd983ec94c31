"""From a spec's `beta = { r0 = 2.5 }` to an `R0Target`: "choose beta so that R0 = 2.5".

A *spec* is the user's TOML file. To *calibrate* is to find that value of beta. This module only
checks and records the request; `analysis/calibration.py` finds the value. A *scenario* is a named
set of *entries*, like `gamma = 0.2`, that override the spec's values.

`start` is the `StartValues`, the state that is built up while a spec is resolved.
`start.calibrated` is the calibrated parameter's name, and `start.roles` says which names change
during a run.
"""

from epijax.errors import InputError, about, require_known
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.model.instance import R0Target, initial_key
from epijax.model.roles import Role
from epijax.model.system import with_dependencies
from epijax.spec.resolve.values import StartValues
from epijax.spec.schema.strata import R0Table


def mark_if_following_r0(start: StartValues) -> bool:
    """Return whether the target R0 changes during a run, as it does if it reads a schedule.

    If so, `start.roles` is updated to say that the calibrated parameter changes with that R0. A
    target that reads a control counts as changing too, since calibration leaves the controls out.
    """
    if (key := start.calibrated) is None:
        return False
    with about(start.place(key)):
        names = Expression.parse(_r0_table(start).r0).names
    keys = [initial_key(name) if name in start.model.initial else name for name in names]
    others = [other for other in keys if other != key]
    if start.roles.known_at_start(others) and Role.CONTROL not in start.roles.of_names(others):
        return False
    needs = {**start.roles.computed_once, **start.roles.followed}
    set_by_scenarios = sorted(with_dependencies(others, needs) & start.entries.by_key.keys())
    if _r0_table(start).scenario is not None and set_by_scenarios:
        # Each run would follow its own R0, and not keep the values of the calibrating scenario.
        raise InputError(
            f"{start.place(key)}: its R0 changes during a run and a scenario sets "
            f"{set_by_scenarios[0]}, so it cannot be held at one scenario's values; leave out its "
            "key scenario, or let the scenarios set a factor in the flows"
        )
    start.roles = start.roles.with_followed({key: keys})
    return True


def target_of(start: StartValues) -> R0Target:
    """Return the parameter to calibrate and the formula of its R0, after checking the scenarios."""
    assert start.calibrated is not None
    key, table, scenario_names = start.calibrated, _r0_table(start), list(start.spec.scenarios)
    r0 = start.followed(place := start.place(key), table.r0)
    with about(place):
        r0 = r0.requiring_axes((), start.strata, "r0")
        if key in with_dependencies(r0.names, start.roles.computed_once):
            raise InputError(f"the R0 that gives {key} is itself computed from {key}")
        if table.scenario is not None:
            require_known("scenario", [table.scenario], scenario_names, owner="spec")
    if key in start.roles.followed and key not in start.spec.schedule:
        r0 = start.as_model_runs(r0)
    _check_scenarios(start, key, r0, table.scenario)
    return R0Target(
        key, r0, table.at, scenario_names.index(table.scenario) if table.scenario else None
    )


def _r0_table(start: StartValues) -> R0Table:
    """Return the `{ r0 = ... }` entry of the calibrated parameter."""
    table = start.given[str(start.calibrated)]
    assert isinstance(table, R0Table)
    return table


def _check_scenarios(start: StartValues, key: str, r0: Formula, calibrated_in: str | None) -> None:
    """Raise `InputError` for a scenario's entry that conflicts with the calibration of `key`.

    Take `beta = { r0 = "R0" }`. A scenario in which beta is calibrated may not set beta, since the
    calibration would undo the entry. Nor may the scenario both set R0 and read beta: an entry reads
    the values without the scenario, and beta is not calibrated without it.

    Args:
        r0: The formula of the target R0.
        calibrated_in: The one scenario in which `key` is calibrated, or None for every scenario.
    """
    remedy = f'calibrate in another scenario, as in {key} = {{ r0 = ..., scenario = "baseline" }}'
    for label in start.entries.by_key.get(key, {}):
        if calibrated_in is None or label == calibrated_in:
            raise InputError(
                f"scenarios.{label}.{key}: {key} is set by r0 in this scenario, which would undo "
                f"the entry; {remedy}, or let the scenario set the R0"
            )
    if calibrated_in is not None:
        return
    computed = start.entries.computed
    behind_r0 = with_dependencies(r0.names, computed)
    for label, entries in start.spec.scenarios.items():
        places = [(f"scenarios.{label}.{entry}", entry) for entry in entries]
        read = [name for place in places for name in start.reads[place]]
        if key in with_dependencies(read, computed) and not behind_r0.isdisjoint(entries):
            raise InputError(
                f"scenarios.{label}: it reads {key}, and also changes the R0 that gives {key}; "
                f"{remedy}, or move what reads {key} to [parameters]"
            )
