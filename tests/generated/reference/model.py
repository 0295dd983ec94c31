"""The tables of a spec, read into flows, schedules and events."""

import itertools
import math
import re
from dataclasses import dataclass

import numpy as np

from tests.generated.reference.dates import in_days
from tests.generated.reference.expressions import Array, Constant, expression
from tests.generated.reference.files import as_list, read_array, read_series
from tests.generated.reference.strata import Strata


@dataclass
class End:
    """A compartment that a flow joins. `unit` picks one label, and it `lacks` these axes."""

    name: str
    unit: object
    lacks: tuple


@dataclass
class Flow:
    source: End | None
    target: End | None
    rate: object
    is_infection: bool = False


@dataclass
class Move:
    """Ageing or travel: a rate per head along one axis."""

    axis: int
    rate: object
    compartments: list


@dataclass
class Series:
    """The rows of a schedule, for the labels at which `unit` is 1."""

    unit: object
    times: list
    values: list


@dataclass
class Schedule:
    series: list[Series]
    linear: bool


@dataclass
class Every:
    period: object
    first: object
    last: object


@dataclass
class Event:
    name: str
    times: list
    every: Every | None
    when: object
    once: bool
    moves: list[Flow]
    sets: dict

    @property
    def timing(self):
        """All the expressions under `at`."""
        return list(vars(self.every).values()) if self.every else self.times


@dataclass
class Calibrated:
    """A parameter that is given by R0."""

    target: object
    at: str
    scenario: str | None

    @property
    def names(self):
        return self.target.names


class Model:
    """All that a spec says, with each value as an object that has `names` and `evaluate`."""

    def __init__(self, case):
        self.case = case
        self.origin = case.spec.get("time", {}).get("origin")
        spec = in_days(case.spec, self.origin)
        table = spec["model"]
        self.strata = Strata(spec.get("strata", {}))
        self.time = spec.get("time", {})
        self.output = spec.get("output", {})
        self.infected = table.get("infected", [])
        self.shapes = {
            name: self.strata.shape(table.get("by", {}).get(name, self.strata.labels))
            for name in spec["initial"]
        }
        ends = list(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        self.rows = dict(zip(self.shapes, map(slice, ends, ends[1:]), strict=False))
        self.size = ends[-1]

        self.flows = [self._flow(text, True) for text in table.get("infections", [])]
        self.flows += [self._flow(text) for text in table.get("flows", [])]
        self.moves = [self._move(entry) for entry in table.get("moves", [])]
        self.fixed = self._entries(
            spec.get("parameters", {}) | spec.get("constants", {}) | spec["initial"]
        )
        self.definitions = self._entries(spec.get("define", {}))
        self.schedules = {
            name: self._schedule(entry) for name, entry in spec.get("schedule", {}).items()
        }
        self.events = [self._event(name, entry) for name, entry in spec.get("event", {}).items()]
        self.scenarios = {
            label: self._entries(_flattened(entries))
            for label, entries in spec.get("scenarios", {}).items()
        }
        self.grid = _flattened(spec.get("grid", {}))
        self.assigned = {name for event in self.events for name in event.sets} - set(self.shapes)

    def unpack(self, state):
        """Return each compartment as a view of `state`, whose last axis holds them all."""
        batch = state.shape[:-1]
        return {
            name: state[..., rows].reshape(batch + self.shapes[name])
            for name, rows in self.rows.items()
        }

    def indices(self, compartments):
        """Return the places of these compartments in the state."""
        return np.concatenate([np.arange(self.size)[self.rows[name]] for name in compartments])

    def _entries(self, table):
        return {name: self._entry(entry) for name, entry in table.items()}

    def _entry(self, entry):
        if isinstance(entry, str):
            return expression(entry)
        if not isinstance(entry, dict):
            return Constant(np.float64(entry))
        if "r0" in entry:
            target = self._entry(entry["r0"])
            return Calibrated(target, entry.get("at", "rest"), entry.get("scenario"))
        if "file" in entry:
            return Constant(read_array(entry, self.case.files[entry["file"]], self.strata))
        by, terms = as_list(entry["by"]), []
        for labels in itertools.product(*(self.strata.labels[name] for name in by)):
            value = entry["values"]
            for name, label in zip(by, labels, strict=True):
                if isinstance(value, dict):
                    value = value.get(label, entry.get("fill"))
                else:
                    value = value[self.strata.labels[name].index(label)]
            terms.append((self.strata.unit(by, labels), self._entry(value)))
        array = Array(terms)
        return array if array.names else Constant(array.evaluate(None, None))

    def _flow(self, text, is_infection=False):
        source, target, rate = re.fullmatch(r"(.*?)->(.*?):(.*)", text).groups()
        return Flow(self._end(source), self._end(target), expression(rate), is_infection)

    def _end(self, text):
        if not text.strip():
            return None
        name, label = re.fullmatch(r"(\w+)(?:\['(.*)'\])?", text.strip()).groups()
        unit = self.strata.unit([self.strata.owner(label)], [label]) if label else None
        lacks = tuple(axis for axis in self.strata.axes.values() if self.shapes[name][axis] == 1)
        return End(name, unit, lacks)

    def _move(self, entry):
        axis = self.strata.axes[entry["along"]]
        having = [name for name, shape in self.shapes.items() if shape[axis] > 1]
        return Move(axis, self._entry(entry["rate"]), entry.get("compartments", having))

    def _schedule(self, entry):
        if "file" in entry:
            by = list(entry.get("by", {}))
            rows = read_series(entry, self.case.files[entry["file"]], self.origin)
            parts = [
                (self.strata.unit(by, labels), *zip(*points, strict=True))
                for labels, points in rows.items()
            ]
        else:
            parts = [(1.0, entry["times"], entry["values"])]
        series = [
            Series(unit, list(map(self._entry, times)), list(map(self._entry, values)))
            for unit, times, values in parts
        ]
        return Schedule(series, entry.get("between") == "linear")

    def _event(self, name, entry):
        at, every = entry.get("at", []), None
        if isinstance(at, dict):
            parts = at["every"], at.get("from", 0), at.get("to", math.inf)
            at, every = [], Every(*map(self._entry, parts))
        return Event(
            name,
            times=[self._entry(time) for time in as_list(at)],
            every=every,
            when=self._entry(entry["when"]) if "when" in entry else None,
            once=entry.get("once", False),
            moves=[self._flow(text) for text in entry.get("move", [])],
            sets=self._entries(entry.get("set", {})),
        )


def _flattened(table):
    """Return a grid or a scenario with each `initial.X` under the key X."""
    flat = {}
    for key, value in table.items():
        flat |= value if key == "initial" else {key: value}
    return flat
