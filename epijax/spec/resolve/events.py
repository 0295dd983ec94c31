"""From an [event] table to an event."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from epijax.errors import InputError, about, suggest
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.model.events import Action, Comparison, Event, condition_of
from epijax.model.flows import Flow
from epijax.spec.resolve.arrays import ArrayEntries
from epijax.spec.resolve.values import StartValues
from epijax.spec.schema.interventions import Repeats
from epijax.spec.schema.strata import ArrayTable

_FOR_EVER = 1e30


def widen(start: StartValues) -> None:
    """A value that is 0 until an event sets it to an array has that array's strata."""
    for table in start.spec.event.values():
        for name, value in table.set.items():
            if (
                isinstance(value, ArrayTable)
                and name not in start.model.initial
                and start.is_zero(name)
                and not start.axes[name]
            ):
                axes = start.axes[name] = start.fit_to_model(name, start.strata.ordered(value.by))
                start.formulas[name] = Formula((0.0,)).spread(axes, start.strata)


def event_of(name: str, start: StartValues, known: Collection[str]) -> Event:
    """`known` has the names that can be read as the model runs."""
    table, strata, axes, place = start.spec.event[name], start.strata, start.axes, f"event.{name}"
    if not name.isidentifier():
        raise InputError(f"event: {name!r} cannot be a name; use letters, digits and _")
    moves = []
    for index, text in enumerate(table.move):
        with about(f"{place}.move[{index}]"):
            flow = Flow.parse(text, start.model.compartments)
            flow.rate.require(known)
            moves.append(flow.transfer(strata, axes))
    moved = {own for _, effects in moves for own, _ in effects}
    if both := moved & table.set.keys():
        raise InputError(f"{place}: it both moves and sets {both.pop()}; use two events")
    tests, logic = (), None
    if table.when is not None:
        with about(f"{place}.when"):
            tests, logic = condition_of(Expression.parse(table.when).require(known), strata, axes)  # type: ignore[assignment]
    action = Action(name, tuple(moves), tuple(_sets(name, start, known)), table.once, tests, logic)

    return Event(action) if table.at is None else _timed(action, table.at, start)


def _timed(action: Action, at: Repeats | Sequence[float | str], start: StartValues) -> Event:
    """The event that has this action at these times, which may read names that change.

    A time that changes only in steps is still known in advance, between those steps. One that
    moves continuously has to be found, as the condition `t >= time`.
    """
    place, roles, repeats = f"event.{action.name}.at", start.roles, isinstance(at, Repeats)
    if isinstance(at, Repeats):
        at = (at.first, at.every, _FOR_EVER if at.to is None else at.to)
    times = [start.followed(place, text) for text in at]
    with about(place):
        times = [time.exactly((), start.strata, "a time") for time in times]
    if moves := [name for time in times for name in time.names if roles[name].moves]:
        if len(times) > 1:
            raise InputError(
                f"{place}: {moves[0]} changes continuously, which only a single time can follow, "
                f"not {'`every`' if repeats else 'a list'}; give each time an event of its own, or "
                'use a condition such as when = "t >= TIME"'
            )
        if "t" in start.axes:
            raise InputError(
                f"{place}: {moves[0]} changes continuously, and the time cannot be compared with "
                "it while the model has a `t` of its own; rename that"
            )
        reached = Comparison(Formula.named("t"), times[0], strict=False)
        return Event(replace(action, tests=(reached,), logic=0, condition_is_time=True))
    fixed = [time for time in times if roles.known_at_start(time.names)]
    moving = [time for time in times if not roles.known_at_start(time.names)]
    if repeats and moving:
        fixed, moving = [], [start.for_running(time) for time in times]
    return Event(replace(action, moving_times=tuple(moving)), fixed, repeats)


def _sets(event: str, start: StartValues, known: Collection[str]) -> Iterator[tuple[str, Formula]]:
    spec, model = start.spec, start.model
    settable = [
        *model.initial,
        *model.declared,
        *spec.constants,
        *(k for k in start.varied if k.isidentifier()),
    ]
    for name, value in spec.event[event].set.items():
        with about(place := f"event.{event}.set.{name}"):
            over_time = {key for key, control in spec.control.items() if not control.constant}
            for table, names in (
                ("define", spec.define),
                ("schedule", spec.schedule),
                ("control", over_time),
            ):
                if name in names:
                    raise InputError(
                        f"{name} already changes under [{table}]; let the event set a factor of "
                        "its own, and multiply the two"
                    )
            if name == "order":
                raise InputError("the order cannot change over time")
            if name not in settable:
                hint = "Give it a first value under [constants]." if name.isidentifier() else ""
                raise InputError(
                    f"there is no parameter, constant or compartment {name!r}. "
                    f"{suggest(name, settable)} {hint}"
                )
            source = (
                ArrayEntries.of(value, start.strata, start.files)
                if isinstance(value, ArrayTable)
                else Expression.parse(value)
            )
            for part in (
                source.expressions.values() if isinstance(source, ArrayEntries) else [source]
            ):
                part.require(known)
            formula = start.bind(source, place, start.axes[name], at_start=False)
            if formula.axes and not start.axes[name]:
                raise InputError(
                    f"{name} starts as a single number and cannot gain strata; give its first "
                    'value as "each(...)"'
                )
            yield name, formula.exactly(start.axes[name], start.strata, name)
