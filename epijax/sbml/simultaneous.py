"""Adding an SBML model's events to the spec, so that simultaneous events follow SBML's rules.

In a *spec* (epijax's TOML description of a model), events that are due at the same moment act in
the order in which they are listed. Each reads the state that the earlier ones left, and is dropped
if its condition no longer holds. SBML can ask for more. An event that *uses trigger values*
computes its assignments before any of the events act, so that `x = y` and `y = x` swap the two. A
*persistent* event fires even if an earlier event has made its trigger false again.

Where that could matter, the SBML event becomes two. A *recording* event saves, in new parameters,
the values to assign and a flag that the event is due. An *acting* event then makes the assignments.
All recording events are listed before all acting events, so a recording event that is due always
goes first.

The *draft* is the spec being built. A *term* is a formula as a tree, and an `Entry` is a term with
a note of its origin.
"""

from dataclasses import dataclass

from epijax.errors import InputError, about
from epijax.sbml import terms
from epijax.sbml.draft import DraftEvent, Entry
from epijax.sbml.events import SbmlEvent
from epijax.sbml.terms import Term, call
from epijax.sbml.triggers import Trigger, TriggerTranslator

_SAME_TIME = 2e-13  # Two times with a smaller relative difference may be one moment.


def add_events(translator: TriggerTranslator) -> None:
    """Add the SBML events in `translator.events`, which are in firing order, to its draft."""
    translated = {}
    for event in translator.events:
        with about(event.trigger.origin):
            translated[event.name] = translator.translate(event)
    writer, acting = _EventWriter(translator, translated), {}
    for index, event in enumerate(translator.events):
        with about(event.trigger.origin):
            acting[event.name] = writer.acting_event(event, translator.events[:index])
    translator.draft.events |= acting


@dataclass
class _EventWriter:
    """Builds the spec's events from those of SBML.

    Attributes:
        translator: Holds the SBML events, the draft, and the names that are taken.
        translated: Each event's trigger in the spec's form (a time or a condition), by event name.
    """

    translator: TriggerTranslator
    translated: dict[str, Trigger]

    def acting_event(self, event: SbmlEvent, earlier: list[SbmlEvent]) -> DraftEvent:
        """Return the acting event for `event`, and add to the draft any others that it needs.

        `earlier` are the events that would go before it at the same moment.
        """
        trigger, origin = self.translated[event.name], event.trigger.origin
        concurrent = [other for other in earlier if self._can_coincide(other, event)]
        for other in concurrent:
            self._require_order_irrelevant(other, event)
        # What the recording event sets, and what the acting event sets.
        recorded, sets = {}, {}
        for name, (value, size) in event.sets.items():
            if event.uses_trigger_values and self._events_affecting(concurrent, value.term):
                holder = self._add_parameter(f"{event.name}_{name}", origin)
                recorded[holder] = value
                value = value._replace(term=holder)
            sets[name] = value._replace(term=terms.multiply(value.term, size))

        key, condition = trigger.key, trigger.entry
        undoing = self._events_affecting(concurrent, event.trigger.term)
        if event.persistent and undoing:  # Trigger it by a flag, which no other event can undo.
            due = self._add_parameter(f"{event.name}_due", origin)
            key, condition = "when", Entry(call(">", due, 0.0), origin)
            recorded[due], sets[due] = Entry(1.0, origin), Entry(0.0, origin)
            if len(undoing) > 1 or self._events_affecting(earlier, undoing[0].trigger.term):
                # It may be triggered again while it waits. A negative count lets it fire anew.
                recorded[due] = Entry(terms.add(due, 1.0), origin)
                sets[due] = Entry(terms.subtract(1.0, due), origin)
                again = DraftEvent(
                    "when",
                    Entry(call("<", due, 0.0), origin),
                    {due: Entry(terms.negate(due), origin)},
                    f"{event.name} was triggered more than once at this moment",
                )
                self._add_event(f"{event.name}_again", again)
        if recorded:
            comment = f"notes the trigger of {event.name}, before other events of that moment act"
            self._add_event(
                f"{event.name}_triggered", DraftEvent(trigger.key, trigger.entry, recorded, comment)
            )
        return DraftEvent(key, condition, sets, event.trigger.comment)

    def _can_coincide(self, earlier: SbmlEvent, later: SbmlEvent) -> bool:
        """Return whether the `earlier` event may act while the `later` one waits its turn."""
        times = [self.translated[event.name].time for event in (earlier, later)]
        if times[0] is not None and times[1] is not None:
            return abs(times[0] - times[1]) <= _SAME_TIME * times[0]
        first, second = earlier.trigger.term, later.trigger.term
        are_exclusive = self.translator.exclude_each_other
        if not (are_exclusive(first, second) or are_exclusive(second, first)):
            return True
        # They are never triggered together, but a third event may take one's place in between.
        others = [e for e in self.translator.events if e is not earlier and e is not later]
        return bool(self._events_affecting(others, first) or self._events_affecting(others, second))

    def _require_order_irrelevant(self, earlier: SbmlEvent, later: SbmlEvent) -> None:
        """Raise `InputError` if two events have equal priority and their order matters.

        SBML runs such events in a random order.
        """
        if later.priority is None or earlier.priority != later.priority:
            return
        shared = earlier.sets.keys() & later.sets.keys()
        for one, other in ((earlier, later), (later, earlier)):
            read = [value.term for value, _ in other.sets.values() if not other.uses_trigger_values]
            read += [] if other.persistent else [other.trigger.term]
            shared |= self.translator.draft.names_read(read) & one.sets.keys()
        if shared:
            raise InputError(
                f"it can fire together with {earlier.trigger.origin}, which has the same priority, "
                f"so that {min(shared)!r} would depend on chance. This cannot be translated; give "
                "them different priorities."
            )

    def _events_affecting(self, events: list[SbmlEvent], term: Term) -> list[SbmlEvent]:
        """Return the `events` that assign to a name on which `term` depends."""
        read = self.translator.draft.names_read([term])
        return [event for event in events if not read.isdisjoint(event.sets)]

    def _add_parameter(self, preferred: str, origin: str) -> str:
        """Add a parameter that starts at 0 to the draft, and return the name that it got."""
        name = self.translator.names.fresh(preferred)
        self.translator.draft.parameters[name] = Entry(0.0, origin, "for the events' own use")
        return name

    def _add_event(self, preferred: str, event: DraftEvent) -> None:
        """Add an event to the draft, under a free name close to `preferred`."""
        name = self.translator.names.fresh(preferred, ("_time", "_count"))
        self.translator.draft.events[name] = event
