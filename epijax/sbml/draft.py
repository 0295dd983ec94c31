"""A spec in the making."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from epijax.sbml.terms import Term, names_of


class Entry(NamedTuple):
    """`origin` names the element of the file that it comes from."""

    term: Term
    origin: str
    comment: str = ""


class DraftFlow(NamedTuple):
    source: str
    target: str
    rate: Entry


class DraftEvent(NamedTuple):
    """`key` is "at" or "when"."""

    key: str
    trigger: Entry
    sets: dict[str, Entry]
    comment: str = ""
    once: bool = False


@dataclass
class Draft:
    """`remarks` go at the top, and `shown` are the trajectories."""

    flows: list[DraftFlow] = field(default_factory=list)
    define: dict[str, Entry] = field(default_factory=dict)
    parameters: dict[str, Entry] = field(default_factory=dict)
    initial: dict[str, Entry] = field(default_factory=dict)
    events: dict[str, DraftEvent] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    shown: list[str] = field(default_factory=list)
    stop: float = 100.0
    time_unit: str = ""

    def reads(self, terms: Iterable[Term]) -> set[str]:
        """The names in the terms, and in the definitions that they lead to."""
        found: set[str] = set()
        pending = [name for term in terms for name in names_of(term)]
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += names_of(self.define[name].term) if name in self.define else ()
        return found
