"""Finds the values of a spec that nothing reads, and takes them out."""

import re

_VALUES = ("parameters", "constants", "define", "schedule")
_SUFFIXES = r"_(final|integral|cumulative|peak|peak_time)$"
_NOT_EXPRESSIONS = ("file", "column", "labels", "where", "r0_at")


def names_read(spec):
    """Return the words that the model, the events and the outputs read, directly or not."""
    values = [(name, entry) for table in _VALUES for name, entry in spec.get(table, {}).items()]
    for entries in spec.get("scenarios", {}).values():
        values += entries.items()
    read = _words([spec.get(table, {}) for table in ("model", "initial", "event", "output")])
    read |= {re.sub(_SUFFIXES, "", name) for name in read} | {"initial"}
    read |= {name for event in spec.get("event", {}).values() for name in event.get("set", {})}
    while more := _words([entry for name, entry in values if name in read]) - read:
        read |= more
    return read


def _words(entry):
    if isinstance(entry, dict):
        entry = [value for key, value in entry.items() if key not in _NOT_EXPRESSIONS]
    if isinstance(entry, list):
        return set().union(*map(_words, entry))
    return set(re.findall(r"[A-Za-z_]\w*", entry)) if isinstance(entry, str) else set()


def without_unread(case):
    """Return a case without the values and files that nothing reads."""
    case = case.copy()
    spec, read = case.spec, names_read(case.spec)
    tables = [spec.get(table, {}) for table in (*_VALUES, "grid")]
    for table in [*tables, *spec.get("scenarios", {}).values()]:
        for name in set(table) - read:
            del table[name]
    case.spec = {table: entries for table, entries in spec.items() if entries}
    case.files = {name: text for name, text in case.files.items() if name in case.toml()}
    return case
