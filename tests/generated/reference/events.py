"""When events fire, and what they do.

Each event has a trigger with four methods. `notice(moment)` arms it if its time lies ahead or its
condition is false. `due(moment)` says whether it fires now, and takes that firing as done.
`next_time(moment)` is the next time known in advance at which it may fire.
`watched(moment)` lists the truth values whose change the solver must locate.
"""

import math

import numpy as np

from tests.generated.reference.errors import Failed, Refused
from tests.generated.reference.flows import net_change
from tests.generated.reference.roles import changes_continuously
from tests.generated.reference.values import number

_MOST_FIRINGS = 2000


class Listed:
    """A time is armed while it lies in the future, and fires once it no longer does."""

    def __init__(self, event, start):
        self.times = event.times
        self.armed = [time >= start.t for time in self._present(start)]
        self.continuous = any(
            changes_continuously(start.model, name) for time in self.times for name in time.names
        )

    def _present(self, moment):
        return [number(moment.follow(time)) for time in self.times]

    def notice(self, moment):
        for index, time in enumerate(self._present(moment)):
            self.armed[index] |= time > moment.t

    def due(self, moment):
        for index, time in enumerate(self._present(moment)):
            if time <= moment.t and self.armed[index]:
                self.armed[index] = False
                return True
        return False

    def next_time(self, moment):
        times = [] if self.continuous else self._present(moment)
        return min((time for time in times if time > moment.t), default=math.inf)

    def watched(self, moment):
        return [moment.follow(time) > moment.t for time in self.times if self.continuous]


class Repeated:
    """Fires at the times of the series as it now stands, but not twice at one moment."""

    def __init__(self, event, start):
        self.timing = event.timing
        self.fired_at = None

    def _coming(self, moment):
        period, first, last = (number(moment.follow(part)) for part in self.timing)
        passed = max(0, math.floor((moment.t - first) / period))
        times = (first + (passed + k) * period for k in range(3))
        return [time for time in times if moment.t <= time <= last]

    def notice(self, moment):
        pass

    def due(self, moment):
        if self.fired_at == moment.t or moment.t not in self._coming(moment):
            return False
        self.fired_at = moment.t
        return True

    def next_time(self, moment):
        return min((time for time in self._coming(moment) if time > moment.t), default=math.inf)

    def watched(self, moment):
        return []


class Conditional:
    """Fires when its condition turns true, and at the start if it is true then."""

    def __init__(self, event, start):
        self.when = event.when
        self.held = False
        if np.size(start.evaluate(self.when)) > 1:
            raise Refused("a condition for each label", event.name)

    def notice(self, moment):
        self.held &= bool(number(moment.evaluate(self.when)))

    def due(self, moment):
        before, self.held = self.held, bool(number(moment.evaluate(self.when)))
        return self.held and not before

    def next_time(self, moment):
        return math.inf

    def watched(self, moment):
        """Each comparison by itself, since two that are joined by `and` may hold only briefly."""
        seen = len(moment.functions.switches)
        moment.evaluate(self.when)
        return moment.functions.switches[seen:]


class Events:
    """The events of one run, and the times at which each has fired."""

    def __init__(self, start):
        self.events = start.model.events
        self.triggers = [
            (Conditional if event.when else Repeated if event.every else Listed)(event, start)
            for event in self.events
        ]
        self.firings = {event.name: [] for event in self.events}

    def settle(self, moment):
        """Fire all that is due, and return the moments before, between and after the firings.

        Of the events that are due, the first in the spec's order always goes next.
        """
        moments = [moment]
        while event := self._first_due(moments[-1]):
            self.firings[event.name].append(moment.t)
            moments.append(_fire(event, moments[-1]))
            if len(self.firings[event.name]) > _MOST_FIRINGS:
                raise Failed("endless")
        return moments

    def _first_due(self, moment):
        for trigger in self.triggers:
            trigger.notice(moment)
        for event, trigger in zip(self.events, self.triggers, strict=True):
            if not (event.once and self.firings[event.name]) and trigger.due(moment):
                return event
        return None

    def next_time(self, moment):
        return min((trigger.next_time(moment) for trigger in self.triggers), default=math.inf)

    def watched(self, moment):
        return [value for trigger in self.triggers for value in trigger.watched(moment)]


def _fire(event, before):
    """Return the moment after an event. All that it does is computed from the moment before."""
    state = before.state + net_change(before, event.moves)
    compartments, assigned = before.model.unpack(state), dict(before.assigned)
    for name, entry in event.sets.items():
        if name in compartments:
            compartments[name][...] = before.evaluate(entry)
        else:
            assigned[name] = np.copy(before.evaluate(entry))
    if np.any(state < np.minimum(before.state, 0) - 1e-6):
        raise Failed("overdrawn")
    return before.run.at(before.t, state, assigned)
