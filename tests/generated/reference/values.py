"""The value of each name: fixed for a run, or at a moment of it."""

import bisect
import functools
import itertools

import numpy as np

from tests.generated.reference.errors import Refused
from tests.generated.reference.expressions import Functions
from tests.generated.reference.model import Calibrated
from tests.generated.reference.reproduction import Calibration
from tests.generated.reference.roles import changes


def runs(model):
    """Yield each run with its index along the dimensions `scenario` and those of the grid."""
    dimensions = [f"initial_{name}" if name in model.shapes else name for name in model.grid]
    for indices in itertools.product(*(range(len(values)) for values in model.grid.values())):
        place = dict(zip(dimensions, indices, strict=True))
        point = {name: model.grid[name][k] for name, k in zip(model.grid, indices, strict=True)}
        plain = Run(model, point)
        if not model.scenarios:
            yield place, plain
        for k, label in enumerate(model.scenarios):
            yield {"scenario": k, **place}, plain.scenarios[label]


class Run:
    """One point of the grid, in one scenario. `plain` is the same point without the scenario."""

    def __init__(self, model, point, entries=None, plain=None):
        self.model = model
        self.point = point
        self.entries = entries or {}
        self.plain = plain or self
        self.changing = {name for name in [*model.fixed, *point] if changes(model, name)}
        self.changing |= {"t", *model.shapes, *model.definitions, *model.schedules}
        self.unchanging = {}
        self._fixed = {}
        self._edges = {}
        self._calibrations = {}

    @functools.cached_property
    def scenarios(self):
        return {
            label: Run(self.model, self.point, entries, self)
            for label, entries in self.model.scenarios.items()
        }

    def fixed(self, name):
        """Return a name's value before any schedule or event; a compartment's initial value."""
        if name not in self._fixed:
            self._fixed[name] = self._compute(name)
            if name in self.model.shapes:
                self._fixed[name] = self._fixed[name] + np.zeros(self.model.shapes[name])
        return self._fixed[name]

    def _compute(self, name):
        functions = Functions(self.model.strata)
        if name in self.entries:
            return self.entries[name].evaluate(self.plain.fixed, functions)
        if name in self.point:
            return np.float64(self.point[name])
        entry = self.model.fixed.get(name) or self.model.definitions.get(name)
        if entry is None:
            raise Refused("a name has no value", name)
        if isinstance(entry, Calibrated):
            return self.at(0.0, self.initial_state()).calibrated(name)
        return entry.evaluate(self.fixed, functions)

    def initial_state(self):
        return np.concatenate([self.fixed(name).ravel() for name in self.model.shapes])

    def edges(self, name):
        """Return the times of each series of a schedule."""
        if name not in self._edges:
            functions = Functions(self.model.strata)
            self._edges[name] = [
                [number(time.evaluate(self.fixed, functions)) for time in series.times]
                for series in self.model.schedules[name].series
            ]
        return self._edges[name]

    def calibration(self, name):
        if name not in self._calibrations:
            self._calibrations[name] = Calibration(self, name)
        return self._calibrations[name]

    def at(self, t, state, assigned=None, since=None, held=None):
        """Return the moment with this time and state. See `Moment` for the other arguments."""
        functions = Functions(self.model.strata, held)
        return Moment(self, t, state, assigned or {}, t if since is None else since, functions)


class Moment:
    """The values of all names at a time and a state, or at many along a first axis.

    `assigned` holds what events have set. Each schedule is in the row that holds at the time
    `since`, so that a stretch between two edges can be evaluated up to its very end.
    """

    def __init__(self, run, t, state, assigned, since, functions):
        self.run, self.model = run, run.model
        self.t, self.state, self.assigned, self.since = t, state, assigned, since
        self.functions = functions
        self._values = {**run.unchanging, **assigned, **self.model.unpack(state), "t": t}

    def value(self, name):
        if name not in self._values:
            self._values[name] = self._compute(name)
        return self._values[name]

    def evaluate(self, entry):
        return entry.evaluate(self.value, self.functions)

    def follow(self, entry, own=None):
        """Evaluate a schedule's value or an event's time.

        There a compartment means its initial value, and the schedule's `own` name its fixed value.
        """

        def lookup(name):
            is_fixed = name == own or name in self.model.shapes
            return self.run.fixed(name) if is_fixed else self.value(name)

        return entry.evaluate(lookup, self.functions)

    def calibrated(self, name):
        """Return the value of a parameter that gives the R0 which is asked for at this moment."""
        entry = self.model.fixed[name]
        run = self.run.plain.scenarios[entry.scenario] if entry.scenario else self.run
        return run.calibration(name).solve(self._in(run).follow(entry.target))

    def _in(self, run):
        """Return the same moment with the values of another scenario."""
        return Moment(run, self.t, self.state, self.assigned, self.since, self.functions)

    def _compute(self, name):
        run, model = self.run, self.model
        if name not in run.changing:
            run.unchanging[name] = run.fixed(name)
            return run.fixed(name)
        if name in model.definitions:
            return self.evaluate(model.definitions[name])
        if name in run.entries and name in run.entries[name].names and name not in model.assigned:
            return self._in(run.plain).follow(run.entries[name])
        if name in model.schedules:
            return self._scheduled(name)
        if isinstance(model.fixed.get(name), Calibrated) and name not in run.entries:
            return self.calibrated(name)
        return run.fixed(name)

    def _scheduled(self, name):
        schedule, total = self.model.schedules[name], 0.0
        for series, times in zip(schedule.series, self.run.edges(name), strict=True):
            row = bisect.bisect_right(times, self.since) - 1
            value = self.run.fixed(name) if row < 0 else self.follow(series.values[row], name)
            if schedule.linear and 0 <= row < len(times) - 1:
                share = (self.t - times[row]) / (times[row + 1] - times[row])
                value = value + share * (self.follow(series.values[row + 1], name) - value)
            total = total + series.unit * value
        return total


def number(value):
    """Return a value without strata as a float."""
    return float(np.asarray(value).item())
