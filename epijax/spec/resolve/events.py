"""From an [event] table of a spec to the `EventFormulas` that the solver takes.

A *spec* is the user's TOML file. An *event* fires at given times (the spec's `at`), or when a
condition turns true (`when`). Its *action* then moves people between compartments (`move`), or
assigns new values (`set`). A *formula* is a parsed expression whose *strata*, or axes such as age,
are known.

`start` is the `StartValues`, the state that is built up while a spec is resolved: the spec, and the
strata and start values of its names. `instance.py` calls this module.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from epijax.errors import InputError, about, suggest
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.model.events import Action, Comparison, EventFormulas, split_condition
from epijax.model.flows import Flow
from epijax.spec.resolve.values import StartValues, require_names
from epijax.spec.schema.interventions import RepeatingTimes
from epijax.spec.schema.strata import ArrayTable

_NO_END = 1e30  # The last time of a repeating event that has no `to`: later than any run's end.


def give_strata_to_zeros(start: StartValues) -> None:
    """Broadcast each scalar 0 that an event will set to an array to the strata of that array.

    With `uptake = 0` and an event that sets `uptake` by age, `uptake` starts as zeros by age, since
    a value cannot change its shape during a run. `start` is updated in place.
    """
    for table in start.spec.event.values():
        for name, value in table.set.items():
            if (
                isinstance(value, ArrayTable)
                and name not in start.model.initial
                and start.is_zero(name)
                and not start.axes[name]
            ):
                axes = start.axes[name] = start.fit_to_model(name, start.strata.axes_for(value.by))
                start.formulas[name] = Formula.constant(0).spread(axes, start.strata)


def event_of(name: str, start: StartValues, known: Collection[str]) -> EventFormulas:
    """Return the event `name` of the spec, with its expressions checked and made into formulas.

    Args:
        known: The names that can be read as the model runs.
    """
    table, strata, axes, place = start.spec.event[name], start.strata, start.axes, f"event.{name}"
    if not name.isidentifier():
        raise InputError(f"event: {name!r} cannot be a name; use letters, digits and _")
    moves = []
    for index, text in enumerate(table.move):
        with about(f"{place}.move[{index}]"):
            flow = Flow.parse(text, start.model.compartments)
            flow.rate.require_names(known)
            moves.append(flow.transfer(strata, axes))
    moved = {compartment for transfer in moves for compartment in transfer.changed}
    if both := moved & table.set.keys():
        raise InputError(f"{place}: it both moves and sets {both.pop()}; use two events")
    comparisons: tuple[Comparison, ...] = ()
    logic = None
    if table.when is not None:
        with about(f"{place}.when"):
            condition = Expression.parse(table.when).require_names(known)
            comparisons, logic = split_condition(condition, strata, axes)
    action = Action(
        name, tuple(moves), tuple(_assignments(name, start, known)), table.once, comparisons, logic
    )

    return EventFormulas(action) if table.at is None else _timed_event(action, table.at, start)


def _timed_event(
    action: Action, at: RepeatingTimes | Sequence[float | str], start: StartValues
) -> EventFormulas:
    """Return the event that performs `action` at the times `at`, which may read changing names.

    A time that reads a piecewise constant name is known in advance between that name's changes. A
    time that reads a continuously changing name, such as a linear schedule, needs root finding, so
    it becomes the condition `t >= time`.
    """
    place, roles, repeats = f"event.{action.name}.at", start.roles, isinstance(at, RepeatingTimes)
    if isinstance(at, RepeatingTimes):
        at = (at.first, at.every, _NO_END if at.to is None else at.to)
    times = [start.followed(place, text) for text in at]
    with about(place):
        times = [time.requiring_axes((), start.strata, "a time") for time in times]
    continuous = [name for time in times for name in time.names if roles[name].moves]
    if continuous:
        cause = f"{place}: {continuous[0]} changes continuously"
        if len(times) > 1:
            raise InputError(
                f"{cause}, which only a single time can follow, "
                f"not {'`every`' if repeats else 'a list'}; give each time an event of its own, or "
                'use a condition such as when = "t >= TIME"'
            )
        if "t" in start.axes:
            raise InputError(
                f"{cause}, and the time cannot be compared with "
                "it while the model has a `t` of its own; rename that"
            )
        reached = Comparison(Formula.named("t"), times[0], strict=False)
        return EventFormulas(
            replace(action, comparisons=(reached,), logic=0, condition_is_time=True)
        )
    fixed = [time for time in times if roles.known_at_start(time.names)]
    moving = [time for time in times if not roles.known_at_start(time.names)]
    if repeats and moving:  # The first time, the interval and the last time must stay together.
        fixed, moving = [], [start.as_model_runs(time) for time in times]
    return EventFormulas(replace(action, moving_times=tuple(moving)), fixed, repeats)


def _assignments(
    event: str, start: StartValues, known: Collection[str]
) -> Iterator[tuple[str, Formula]]:
    """Yield each name that the event's `set` assigns, with the formula of its new value.

    Raises:
        InputError: The name is unknown or already changes in another way, or the new value has
            other strata than the old one.
    """
    spec, model = start.spec, start.model
    settable = [
        *model.initial,
        *model.declared,
        *spec.constants,
        *(k for k in start.varied if k.isidentifier()),
    ]
    over_time = {key for key, control in spec.control.items() if not control.constant}
    changed_by_tables: dict[str, Collection[str]] = {
        "define": spec.define,
        "schedule": spec.schedule,
        "control": over_time,
    }
    for name, value in spec.event[event].set.items():
        with about(place := f"event.{event}.set.{name}"):
            for table, names in changed_by_tables.items():
                if name in names:
                    raise InputError(
                        f"{name} already changes under [{table}]; let the event set a factor of "
                        "its own, and multiply the two"
                    )
            if name == "order":  # The order of the fractional derivative.
                raise InputError("the order cannot change over time")
            if name not in settable:
                hint = "Give it a first value under [constants]." if name.isidentifier() else ""
                raise InputError(
                    f"there is no parameter, constant or compartment {name!r}. "
                    f"{suggest(name, settable)} {hint}"
                )
            source = start.read_source(value)
            require_names(source, dict.fromkeys(known))
            formula = start.bind(source, place, start.axes[name], at_start=False)
            if formula.axes and not start.axes[name]:
                raise InputError(
                    f"{name} starts as a single number and cannot gain strata; give its first "
                    'value as "each(...)"'
                )
            yield name, formula.requiring_axes(start.axes[name], start.strata, name)
