"""The specs that must be refused, and those that may be."""

import re

from tests.generated.reference.dates import DATE
from tests.generated.reference.errors import Refused
from tests.generated.reference.model import Calibrated
from tests.generated.reference.roles import changes, changes_continuously


def check(model):
    """Raise `Refused` if the spec has no meaning."""
    refusals = []
    for check_part in (_check_fixed_values, _check_schedules, _check_events, _check_scenarios):
        try:
            check_part(model)
        except Refused as refusal:
            refusals.append(refusal)
    if refusals:  # Of several mistakes, any one may be named.
        raise Refused(refusals[0].reason, *(name for each in refusals for name in each.names))


def may_be_refused_for(model):
    """Return the words of the spec that epijax is free to refuse, though they have a meaning."""
    text = model.case.toml()
    words = [match[0] for match in DATE.finditer(text) if len(match[0]) < len("2020-03-01")]
    if "rt" in model.output.get("trajectories", []) and re.search(r"\*\*\(?-", text):
        words += ["**", "power"]
    for name, entry in model.fixed.items():
        if isinstance(entry, Calibrated) and entry.scenario and changes(model, name):
            words.append("held at one scenario's values")
    if model.grid.keys() & model.schedules.keys():  # The schedule may leave no use for the values.
        words.append("stands in both")
    return words


def _check_fixed_values(model):
    for name, entry in model.fixed.items():
        if isinstance(entry, Calibrated):
            continue
        for read in entry.names:
            gets_first_value = read in model.assigned and _only_initial_reads(model, name)
            if changes(model, read) and not gets_first_value:
                raise Refused("a fixed value reads a name that changes", read)


def _only_initial_reads(model, name):
    """Say whether a fixed name is an initial value, or serves only to compute those."""
    if name in model.shapes:
        return True
    elsewhere = [part.rate for part in model.flows + model.moves]
    elsewhere += model.definitions.values()
    for schedule in model.schedules.values():
        elsewhere += [entry for series in schedule.series for entry in series.times + series.values]
    for event in model.events:
        elsewhere += [*event.timing, *event.sets.values(), *(flow.rate for flow in event.moves)]
        elsewhere += [event.when] if event.when else []
    readers = [other for other, entry in model.fixed.items() if name in entry.names]
    return not any(name in entry.names for entry in elsewhere) and all(
        _only_initial_reads(model, reader) for reader in readers
    )


def _check_schedules(model):
    for schedule in model.schedules.values():
        times = [time for series in schedule.series for time in series.times]
        for read in (read for time in times for read in time.names):
            if changes(model, read):
                raise Refused("a schedule's times read a name that changes", read)


def _check_scenarios(model):
    for name in (name for entries in model.scenarios.values() for name in entries):
        if isinstance(model.fixed.get(name), Calibrated) and changes(model, name):
            raise Refused("a scenario sets a parameter that follows a changing R0", name)


def _check_events(model):
    for event in model.events:
        for name in event.sets:
            if name in model.schedules or name in model.definitions:
                raise Refused("an event sets a scheduled or defined name", name)
        for end in (end for flow in event.moves for end in (flow.source, flow.target) if end):
            if end.name in event.sets:
                raise Refused("an event moves and sets one compartment", end.name)
        if len(event.timing) > 1:
            for read in (read for time in event.timing for read in time.names):
                if changes_continuously(model, read):
                    raise Refused("several times move continuously", read, event.name)
