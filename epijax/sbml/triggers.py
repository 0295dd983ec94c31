"""When an event is triggered: at a time, or on a condition."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from epijax.errors import InputError
from epijax.sbml import terms
from epijax.sbml.draft import Draft, DraftEvent, Entry
from epijax.sbml.events import Source
from epijax.sbml.names import SpecNames
from epijax.sbml.start import StartEvaluator
from epijax.sbml.terms import OPPOSITES, TIME, Node, Term, call

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_LATER = "an output at the time itself comes first"


class Trigger(NamedTuple):
    """An event's trigger as the spec has it.

    Attributes:
        key: "at" or "when".
        time: The value of `at` with the file's own values, or None for a condition.
    """

    key: str
    entry: Entry
    time: float | None = None


@dataclass
class Triggers:
    """Translates the triggers of `events`, adding to the draft what they need."""

    draft: Draft
    names: SpecNames
    start: StartEvaluator
    events: list[Source]

    def __post_init__(self) -> None:
        jumping = {name for event in self.events for name in event.sets}
        self._fixed = self.draft.parameters.keys() - jumping
        self._fires_at_start = any(
            e.at_start and self.start.of(e.trigger.term) for e in self.events
        )

    def of(self, event: Source) -> Trigger:
        given, origin, _ = event.trigger
        self._lengthen_run(given)
        term = self._just_after(given)
        remark = _LATER if term != given else ""
        must_wait = bool(self.start.of(given)) and not event.at_start
        op, time = self._compared_with_time(term)
        if op in (">", ">=", "==") and self._fixed.issuperset(terms.names_of(time)):
            if must_wait:
                positive = float(time > 0) if isinstance(time, float) else call(">", time, 0.0)
                time = terms.where(positive, time, -1.0)
                remark = "a trigger that holds from the start never fires"
            if must_wait or op == "==" or self.start.of(time) >= 0:
                return Trigger("at", Entry(time, origin, remark), self.start.of(time))
        self._check_exact(term)
        if must_wait:
            term = terms.all_of(term, self._armed(event))
        elif self._starts_on_threshold(term) and not self._fires_at_start:
            term, remark = terms.all_of(term, call(">", TIME, 1e-9)), _LATER
        return Trigger("when", Entry(term, origin, remark))

    def exclude_each_other(self, first: Term, second: Term) -> bool:
        """Whether two conditions put one quantity in ranges that do not meet, as fixed now."""
        for high, floor, strict in self._thresholds(first, above=True):
            for low, ceiling, also in self._thresholds(second, above=False):
                if high == low and (ceiling < floor or (ceiling == floor and (strict or also))):
                    return True
        return False

    def _thresholds(self, term: Term, *, above: bool) -> Iterator[tuple[Term, float, bool]]:
        """Each quantity that must be above a fixed value, or below; the value; and if strictly."""
        for test in terms.operands("and", term):
            if isinstance(test, Node) and test.op in ("<", "<=", ">", ">="):
                quantity, limit = test.args if (">" in test.op) == above else test.args[::-1]
                if self._fixed.issuperset(terms.names_of(limit)):
                    yield quantity, self.start.of(limit), "=" not in test.op

    def _armed(self, event: Source) -> Term:
        """A spec's event would fire at t = 0, so this one waits for its trigger to be false."""
        flag, origin = self.names.fresh(f"{event.name}_armed"), event.trigger.origin
        self.draft.parameters[flag] = Entry(0.0, origin)
        self.draft.events[self.names.fresh(f"arm_{event.name}_once", ("_time", "_count"))] = (
            DraftEvent(
                "when",
                Entry(terms.opposite(event.trigger.term), origin),
                {flag: Entry(1.0, origin)},
                f"the condition of {event.name} holds at t = 0, and must first turn false",
                once=True,
            )
        )
        return call(">", flag, 0.0)

    def _compared_with_time(self, term: Term) -> tuple[str, Term]:
        """If it compares t with a value that is level between events: the operator, and the value.

        The operator is as if t stood on the left, and is empty for any other term.
        """
        if isinstance(term, Node) and term.op in OPPOSITES:
            for op, (left, right) in ((term.op, term.args), (_MIRRORED[term.op], term.args[::-1])):
                steady = self.draft.reads([right]).isdisjoint([TIME, *self.draft.initial])
                if left == TIME and steady:
                    return op, right
        return "", 0.0

    def _just_after(self, term: Term) -> Term:
        """With t > 5, an output at t = 5 shows the state before the event."""
        if isinstance(term, Node) and term.op in ("and", "or"):
            return call(term.op, *map(self._just_after, term.args))
        op, time = self._compared_with_time(term)
        if op != ">":
            return term
        return call(">", TIME, terms.add(time, 1e-9 if abs(self.start.of(time)) < 1e4 else 1e-4))

    def _starts_on_threshold(self, term: Term) -> bool:
        """Whether it is false at t = 0, but may be true at once, as `X > 0` is while X fills."""
        return not self.start.of(term) and any(
            test.op in ("<", ">")
            and self.start.of(test.args[0]) == self.start.of(test.args[1])
            and any(map(self._moves, test.args))
            for test in self._tests(term)
        )

    def _lengthen_run(self, term: Term) -> None:
        """Let the spec's `stop` lie well past the times that a trigger waits for."""
        for op, time in map(self._compared_with_time, self._tests(term)):
            if op in (">", ">=", "==") and math.isfinite(value := self.start.of(time)):
                self.draft.stop = max(self.draft.stop, float(f"{min(2 * value, 1e6):.1g}"))

    def _tests(self, term: Term) -> Iterator[Node]:
        """The comparisons in a term, and in the definitions that it reads."""
        read = sorted(self.draft.reads([term]) & self.draft.define.keys())
        for own in (term, *(self.draft.define[name].term for name in read)):
            yield from (p for p in terms.parts_of(own) if isinstance(p, Node) and p.op in OPPOSITES)

    def _check_exact(self, term: Term) -> None:
        """A solver steps over the one instant at which a moving quantity equals another."""
        for test in self._tests(term):
            if test.op in ("==", "!=") and any(map(self._moves, test.args)):
                raise InputError(
                    "its trigger tests a moving quantity for equality, which cannot be translated; "
                    "use >= or <="
                )

    def _moves(self, term: Term) -> bool:
        """Whether it changes continuously, and not only in steps."""
        flowing = {TIME, *(end for flow in self.draft.flows for end in flow[:2])}
        pending, seen = [term], set()
        while pending:
            part = pending.pop()
            if isinstance(part, Node) and part.op not in ("floor", "and", "or", *OPPOSITES):
                pending += part.args[part.op == "where" :]
            elif isinstance(part, str) and part in self.draft.define and part not in seen:
                seen.add(part)
                pending.append(self.draft.define[part].term)
            elif part in flowing:
                return True
        return False
