"""Integration, one smooth stretch at a time.

A stretch ends at a schedule's edge, at an event's time, or where a switch or a condition changes.
"""

import bisect
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import DOP853, OdeSolution

from tests.generated.reference.errors import Failed
from tests.generated.reference.events import Events
from tests.generated.reference.flows import derivative

_MOST_STRETCHES = 5000


@dataclass(frozen=True)
class Accuracy:
    """How closely to solve. Switches and peaks are looked for at points `spacing` apart.

    `nudge` is a relative error that is put into the initial state and the rates on purpose, to see
    how far an error of that size moves the answer.
    """

    rtol: float
    spacing: float
    nudge: float = 0.0


QUICK = Accuracy(rtol=1e-8, spacing=0.1)
CAREFUL = Accuracy(rtol=1e-12, spacing=0.002)


@dataclass
class Stretch:
    """The solution from the moment `start` to the time `end`, along which nothing jumps."""

    start: object
    end: float
    states: OdeSolution

    def at(self, times):
        return _along(self.start, times, self.states)


@dataclass
class Solution:
    """A whole run. `fleeting` has the moments that an event ended as soon as they came."""

    stretches: list[Stretch] = field(default_factory=list)
    fleeting: list = field(default_factory=list)
    final: object = None
    firings: dict = field(default_factory=dict)

    def at(self, t):
        """Return the moment at time `t`, after any events."""
        if t >= self.final.t:
            return self.final
        index = bisect.bisect_right(self.stretches, t, key=lambda stretch: stretch.start.t) - 1
        start, states = self.stretches[index].start, self.stretches[index].states
        return start.run.at(t, states(t), start.assigned, start.t)


def solve(run, stop, accuracy):
    """Return the solution of a run from 0 to `stop`, or raise `Failed`."""
    edges = [time for name in run.model.schedules for times in run.edges(name) for time in times]
    moment = run.at(0.0, run.initial_state() * (1 + accuracy.nudge))
    events = Events(moment)
    solution = Solution(firings=events.firings)
    while len(solution.stretches) < _MOST_STRETCHES:
        *fleeting, moment = events.settle(moment)
        solution.fleeting += fleeting
        if moment.t >= stop:
            solution.final = moment
            return solution
        next_edge = min((time for time in edges if time > moment.t), default=math.inf)
        stretch = _advance(moment, min(stop, next_edge, events.next_time(moment)), events, accuracy)
        solution.stretches.append(stretch)
        moment = run.at(stretch.end, stretch.states(stretch.end), moment.assigned)
        if moment.state.min() < -1e-6 * np.abs(moment.state).max():
            raise Failed("negative")
    raise Failed("chatter")


def _advance(start, end, events, accuracy):
    """Return the stretch from `start` to `end`, or to the first change of a switch before that."""
    run = start.run
    first = run.at(start.t, start.state, start.assigned)
    derivative(first)
    held = first.functions.switches
    watched = events.watched(run.at(start.t, start.state, start.assigned))

    def rates(t, state):
        return derivative(run.at(t, state, start.assigned, start.t, held)) * (1 + accuracy.nudge)

    def changed(times, states):
        moments = _along(start, times, states, held)
        if held:
            derivative(moments)
        present = moments.functions.switches + events.watched(_along(start, times, states))
        differs = np.zeros(len(times), dtype=bool)
        for now, before in zip(present, held + watched, strict=True):
            unequal = (now != before) | run.model.strata.along_times(differs)
            differs = unequal.reshape(len(times), -1).any(axis=1)
        return differs

    first_step = min(end - start.t, 2.0)
    solver = DOP853(
        rates, start.t, start.state, end, rtol=accuracy.rtol, atol=1e-10, first_step=first_step
    )
    times, pieces = [start.t], []
    while solver.status == "running":
        if solver.step() is not None:
            raise Failed("diverged")
        pieces.append(solver.dense_output())
        change = None
        if held or watched:
            change = _first_change(changed, pieces[-1], accuracy.spacing)
        times.append(solver.t if change is None else change)
        if change is not None:
            break
    return Stretch(start, times[-1], OdeSolution(times, pieces))


def _first_change(changed, step, spacing):
    """Return the first float within a step at which something has changed, or None."""
    low, high, found = step.t_min, step.t_max, None
    points = max(math.ceil((high - low) / spacing), 8)
    while found is None or high - low > np.spacing(max(low, 1e-3)):
        times = np.linspace(low, high, points + 1)
        differs = changed(times[1:], step)
        if not differs.any():
            break
        first = differs.argmax()
        low, high, points = times[first], times[first + 1], 128
        found = float(high)
    return found


def _along(start, times, states, held=None):
    """Return the moments at many `times` of the stretch from `start`, as one."""
    t = start.model.strata.along_times(times)
    return start.run.at(t, states(times).T.copy(), start.assigned, start.t, held)
