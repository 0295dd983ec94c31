"""Reading the events of an SBML model, with their formulas as terms, and putting them in order.

A *term* is a formula as a tree, and an `Entry` is a term with a note of the SBML element that it
came from. `Symbols` converts the model's formulas to terms, and `Quantities` knows which species
are integrated as amounts. `triggers.py` and `simultaneous.py` then turn these events into those of
a *spec*, epijax's TOML description of a model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import libsbml

from epijax.errors import InputError, about
from epijax.sbml.draft import Entry
from epijax.sbml.quantities import Quantities
from epijax.sbml.symbols import Symbols, describe_element, has_formula, informative_name
from epijax.sbml.terms import Term


class Assignment(NamedTuple):
    """A value that an event sets. The spec is to set `value` times `size`.

    `size` is 1, unless the file sets a concentration where the spec integrates the amount. Then it
    is the size of the species' compartment.
    """

    value: Entry
    size: Term = 1.0


class SbmlEvent(NamedTuple):
    """An event with the meaning that SBML gives it.

    Attributes:
        name: Its name in the spec.
        trigger: The condition. The event fires when this turns from false to true.
        sets: What it assigns, by name in the spec.
        priority: Among simultaneous events, the highest acts first. None if the file gives none.
        fires_at_start: Whether it fires at t = 0 if its trigger is true then.
        uses_trigger_values: Whether its values are computed when it is triggered, before any other
            event of that moment acts.
        persistent: Whether it still fires if another event of that moment has made its trigger
            false again.
    """

    name: str
    trigger: Entry
    sets: dict[str, Assignment]
    priority: Term | None
    fires_at_start: bool
    uses_trigger_values: bool
    persistent: bool


def read_events(symbols: Symbols, quantities: Quantities) -> Iterator[SbmlEvent]:
    """Yield the model's events in the file's order. One with a delay raises `InputError`."""
    for event in symbols.model.getListOfEvents():
        if not event.isSetTrigger() and (event.getLevel(), event.getVersion()) < (3, 2):
            raise InputError(f"{describe_element(event)}: it has no trigger")
        if has_formula(trigger := event.getTrigger()):
            with about(origin := describe_element(event)):
                if has_formula(delay := event.getDelay()) and symbols.term(delay) != 0.0:
                    raise InputError("an event with a delay cannot be translated")
                name, priority = _event_name(event, symbols), event.getPriority()
                yield SbmlEvent(
                    name=name,
                    trigger=Entry(symbols.term(trigger), origin, informative_name(event, name)),
                    sets=dict(_assignments(event, symbols, quantities)),
                    priority=symbols.term(priority) if has_formula(priority) else None,
                    fires_at_start=event.getLevel() > 2 and not trigger.getInitialValue(),
                    uses_trigger_values=event.getUseValuesFromTriggerTime(),
                    persistent=event.getLevel() < 3 or trigger.getPersistent(),
                )


def _event_name(event: libsbml.Event, symbols: Symbols) -> str:
    """Return an unused name for an event, reserving `NAME_time` and `NAME_count` for its outputs.

    A name like `X_peak` is avoided, since `X_peak_time` is already an output about X.
    """
    preferred = event.getId() or event.getName()[:40] or "event"
    return symbols.names.fresh(preferred + "_" * preferred.endswith("_peak"), ("_time", "_count"))


def _assignments(
    event: libsbml.Event, symbols: Symbols, quantities: Quantities
) -> Iterator[tuple[str, Assignment]]:
    """Yield each name in the spec that an event sets, with its new value."""
    given = [item for item in event.getListOfEventAssignments() if item.isSetMath()]
    targets = [symbols.names.spec_name(assignment.getVariable()) for assignment in given]
    if len(set(targets)) < len(targets):
        raise InputError("it sets one variable twice")
    for name, assignment in zip(targets, given, strict=True):
        sbml_id, entry = assignment.getVariable(), symbols.entry(assignment)
        if sbml_id in quantities.amounts:
            size = quantities.size(sbml_id)
            if not symbols.draft.names_read([size]).isdisjoint(targets):
                raise InputError(
                    f"it sets both the concentration {sbml_id!r} and the size of its compartment, "
                    "which cannot be translated"
                )
            yield quantities.amounts[sbml_id], Assignment(entry, size)
        else:
            yield name, Assignment(entry)


def in_firing_order(events: list[SbmlEvent]) -> list[SbmlEvent]:
    """Return the events in the order in which they act at one moment: highest priority first.

    An event with no priority counts as 0, and ties keep the file's order.
    """
    ranked = [event for event in events if event.priority is not None]
    if len(ranked) < 2:
        return events
    for event in ranked:
        if not isinstance(event.priority, float):
            raise InputError(
                f"{event.trigger.origin}: a priority that is not a number cannot be translated"
            )
    return sorted(events, key=lambda e: -e.priority if isinstance(e.priority, float) else 0)
