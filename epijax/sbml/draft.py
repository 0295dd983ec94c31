"""The *draft*: a spec that is being built from an SBML model, with its formulas still as terms.

A *spec* is epijax's description of a model, in TOML, with tables such as `[parameters]`. A *term*
is a formula as a tree (`terms.py`). The steps of `translate.py` each add to one draft, and
`toml_text.py` writes the draft out.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from epijax.sbml.terms import Term, names_in


class Entry(NamedTuple):
    """One formula of the spec.

    Attributes:
        term: The formula.
        origin: The element of the SBML file that it comes from, for error messages.
        comment: What to write beside it.
    """

    term: Term
    origin: str
    comment: str = ""


class DraftFlow(NamedTuple):
    """A flow such as `S -> I: beta*S*I`. A `source` or `target` of "" is outside the model."""

    source: str
    target: str
    rate: Entry


class DraftEvent(NamedTuple):
    """An `[event.NAME]` table of the spec.

    Attributes:
        key: "at" if `trigger` is a time, or "when" if it is a condition.
        trigger: When the event fires.
        sets: The new value of each name that it sets.
        comment: What to write beside the table's heading.
        once: Whether it fires at most once.
    """

    key: str
    trigger: Entry
    sets: dict[str, Entry]
    comment: str = ""
    once: bool = False


@dataclass
class Draft:
    """The tables of the spec, by name where they have names.

    Attributes:
        flows: The `flows` of `[model]`.
        define: Quantities that are computed from others at every moment.
        parameters: Values that are fixed, or that only events change.
        initial: The value at t = 0 of each quantity that is integrated.
        events: The events, in the order in which simultaneous ones act.
        preamble: The lines of comment at the top of the spec.
        trajectories: The names whose trajectories are stored.
        stop: The end of the run, which is a guess, since SBML does not give one.
        time_unit: The unit of time in a word, if it is known.
    """

    flows: list[DraftFlow] = field(default_factory=list)
    define: dict[str, Entry] = field(default_factory=dict)
    parameters: dict[str, Entry] = field(default_factory=dict)
    initial: dict[str, Entry] = field(default_factory=dict)
    events: dict[str, DraftEvent] = field(default_factory=dict)
    preamble: list[str] = field(default_factory=list)
    trajectories: list[str] = field(default_factory=list)
    stop: float = 100.0
    time_unit: str = ""

    def names_read(self, terms: Iterable[Term]) -> set[str]:
        """Return the names that the terms read, directly or through the formulas in `define`."""
        found: set[str] = set()
        pending = [name for term in terms for name in names_in(term)]
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += names_in(self.define[name].term) if name in self.define else ()
        return found
