"""The events of a model as its file has them, and the order in which they act."""

from collections.abc import Iterator
from typing import NamedTuple

import libsbml

from epijax.errors import InputError, about
from epijax.sbml.draft import Entry
from epijax.sbml.quantities import Quantities
from epijax.sbml.symbols import Symbols, describe, has_formula, title
from epijax.sbml.terms import Term


class Assignment(NamedTuple):
    """A new value. `size` is that of its compartment if the spec keeps the amount, and else 1."""

    value: Entry
    size: Term = 1.0


class Source(NamedTuple):
    """An event as the file has it.

    Attributes:
        at_start: Whether it fires at t = 0 if its trigger is true then.
        early: Whether it takes its values from before any event at the same moment.
        persistent: Whether it fires though such an event has made its trigger false again.
    """

    name: str
    trigger: Entry
    sets: dict[str, Assignment]
    priority: Term | None
    at_start: bool
    early: bool
    persistent: bool


def read_events(symbols: Symbols, quantities: Quantities) -> Iterator[Source]:
    for event in symbols.model.getListOfEvents():
        if not event.isSetTrigger() and (event.getLevel(), event.getVersion()) < (3, 2):
            raise InputError(f"{describe(event)}: it has no trigger")
        if has_formula(trigger := event.getTrigger()):
            with about(origin := describe(event)):
                if has_formula(delay := event.getDelay()) and symbols.term(delay) != 0.0:
                    raise InputError("an event with a delay cannot be translated")
                name, priority = _name(event, symbols), event.getPriority()
                yield Source(
                    name=name,
                    trigger=Entry(symbols.term(trigger), origin, title(event, name)),
                    sets=dict(_sets(event, symbols, quantities)),
                    priority=symbols.term(priority) if has_formula(priority) else None,
                    at_start=event.getLevel() > 2 and not trigger.getInitialValue(),
                    early=event.getUseValuesFromTriggerTime(),
                    persistent=event.getLevel() < 3 or trigger.getPersistent(),
                )


def _name(event: libsbml.Event, symbols: Symbols) -> str:
    """`X_peak` is avoided, since `X_peak_time` is a summary of X."""
    wish = event.getId() or event.getName()[:40] or "event"
    return symbols.names.fresh(wish + "_" * wish.endswith("_peak"), ("_time", "_count"))


def _sets(
    event: libsbml.Event, symbols: Symbols, quantities: Quantities
) -> Iterator[tuple[str, Assignment]]:
    given = [own for own in event.getListOfEventAssignments() if own.isSetMath()]
    targets = [symbols.names.of(assignment.getVariable()) for assignment in given]
    if len(set(targets)) < len(targets):
        raise InputError("it sets one variable twice")
    for name, assignment in zip(targets, given, strict=True):
        own, entry = assignment.getVariable(), symbols.entry(assignment)
        if own in quantities.amounts:
            if not symbols.draft.reads([size := quantities.size(own)]).isdisjoint(targets):
                raise InputError(
                    f"it sets both the concentration {own!r} and the size of its compartment, "
                    "which cannot be translated"
                )
            yield quantities.amounts[own], Assignment(entry, size)
        else:
            yield name, Assignment(entry)


def in_turn(events: list[Source]) -> list[Source]:
    """In the order in which they act at one moment."""
    ranked = [event for event in events if event.priority is not None]
    if len(ranked) < 2:
        return events
    for event in ranked:
        if not isinstance(event.priority, float):
            raise InputError(
                f"{event.trigger.origin}: a priority that is not a number cannot be translated"
            )
    return sorted(events, key=lambda e: -e.priority if isinstance(e.priority, float) else 0)
