"""Writing events so that those of one moment follow SBML's rules.

In a spec, the first event that is due goes next. It reads the state as it is then, and is dropped
if its condition no longer holds. That is an SBML event which is not persistent and does not use
values from its trigger time, if the events stand in order of priority.

Where the difference could matter, a second event *notes* the trigger and the values. All of those
stand before all the others, so that they see the state after each assignment.
"""

from dataclasses import dataclass

from epijax.errors import InputError, about
from epijax.sbml import terms
from epijax.sbml.draft import DraftEvent, Entry
from epijax.sbml.events import Source
from epijax.sbml.terms import Term, call
from epijax.sbml.triggers import Trigger, Triggers


def add_events(triggers: Triggers) -> None:
    """Write the events into the draft. They come in the order in which they act at one moment."""
    translated = {}
    for event in triggers.events:
        with about(event.trigger.origin):
            translated[event.name] = triggers.of(event)
    writer, acting = _Writer(triggers, translated), {}
    for index, event in enumerate(triggers.events):
        with about(event.trigger.origin):
            acting[event.name] = writer.acting(event, triggers.events[:index])
    triggers.draft.events |= acting


@dataclass
class _Writer:
    """`translated` has each event's trigger, by its name."""

    triggers: Triggers
    translated: dict[str, Trigger]

    def acting(self, event: Source, earlier: list[Source]) -> DraftEvent:
        """The event that makes the assignments. Any that notes its trigger joins the draft.

        `earlier` are the events that would go first.
        """
        trigger, origin = self.translated[event.name], event.trigger.origin
        rivals = [other for other in earlier if self._can_meet(other, event)]
        for rival in rivals:
            self._check_order(rival, event)
        noted, sets = {}, {}
        for name, (value, size) in event.sets.items():
            if event.early and self._setting(rivals, value.term):
                noted[kept := self._parameter(f"{event.name}_{name}", origin)] = value
                value = value._replace(term=kept)
            sets[name] = value._replace(term=terms.multiply(value.term, size))

        key, condition = trigger.key, trigger.entry
        if event.persistent and (undoing := self._setting(rivals, event.trigger.term)):
            due = self._parameter(f"{event.name}_due", origin)
            key, condition = "when", Entry(call(">", due, 0.0), origin)
            noted[due], sets[due] = Entry(1.0, origin), Entry(0.0, origin)
            if len(undoing) > 1 or self._setting(earlier, undoing[0].trigger.term):
                # It may be triggered again while it waits. A negative count lets it fire anew.
                noted[due] = Entry(terms.add(due, 1.0), origin)
                sets[due] = Entry(terms.subtract(1.0, due), origin)
                again = DraftEvent(
                    "when",
                    Entry(call("<", due, 0.0), origin),
                    {due: Entry(terms.negate(due), origin)},
                    f"{event.name} was triggered more than once at this moment",
                )
                self._add(f"{event.name}_again", again)
        if noted:
            comment = f"notes the trigger of {event.name}, before other events of that moment act"
            self._add(
                f"{event.name}_triggered", DraftEvent(trigger.key, trigger.entry, noted, comment)
            )
        return DraftEvent(key, condition, sets, event.trigger.comment)

    def _can_meet(self, earlier: Source, later: Source) -> bool:
        """Whether the `earlier` event may act while the `later` one waits its turn."""
        times = [self.translated[event.name].time for event in (earlier, later)]
        if times[0] is not None and times[1] is not None:
            return abs(times[0] - times[1]) <= 2e-13 * times[0]
        first, second = earlier.trigger.term, later.trigger.term
        apart = self.triggers.exclude_each_other
        if not (apart(first, second) or apart(second, first)):
            return True
        # They are never triggered together, but a third event may take one's place in between.
        others = [e for e in self.triggers.events if e is not earlier and e is not later]
        return bool(self._setting(others, first) or self._setting(others, second))

    def _check_order(self, earlier: Source, later: Source) -> None:
        """Refuse two events of equal priority, which SBML runs in a random order, if it matters."""
        if later.priority is None or earlier.priority != later.priority:
            return
        shared = earlier.sets.keys() & later.sets.keys()
        for one, other in ((earlier, later), (later, earlier)):
            read = [value.term for value, _ in other.sets.values() if not other.early]
            read += [] if other.persistent else [other.trigger.term]
            shared |= self.triggers.draft.reads(read) & one.sets.keys()
        if shared:
            raise InputError(
                f"it can fire together with {earlier.trigger.origin}, which has the same priority, "
                f"so that {min(shared)!r} would depend on chance. This cannot be translated; give "
                "them different priorities."
            )

    def _setting(self, events: list[Source], term: Term) -> list[Source]:
        """The `events` that set anything which the term reads."""
        read = self.triggers.draft.reads([term])
        return [event for event in events if not read.isdisjoint(event.sets)]

    def _parameter(self, wish: str, origin: str) -> str:
        name = self.triggers.names.fresh(wish)
        self.triggers.draft.parameters[name] = Entry(0.0, origin, "for the events' own use")
        return name

    def _add(self, wish: str, event: DraftEvent) -> None:
        self.triggers.draft.events[self.triggers.names.fresh(wish, ("_time", "_count"))] = event
