"""Translating the trigger of an SBML event into the `at` or `when` of a spec's event.

A *spec* is epijax's TOML description of a model. Its events fire either `at` a time known in
advance, or `when` a condition turns true. The trigger `t >= 30` becomes `at = 30`, and `I > 0.1`
becomes `when = "I > 0.1"`.

Two differences from SBML need care. A spec's `when` fires at t = 0 if it is true then, where an
SBML event may have to wait until its trigger has been false. And a spec's output at the moment of
an event shows the state after the event, where SBML's `t > 30` has not yet fired at t = 30.

A *term* is a formula as a tree, an `Entry` is a term with a note of its origin, and the *draft* is
the spec being built. A *fixed* value reads only numbers and parameters that no event sets.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from epijax.errors import InputError
from epijax.sbml import terms
from epijax.sbml.draft import Draft, DraftEvent, Entry
from epijax.sbml.events import SbmlEvent
from epijax.sbml.initial_values import StartEvaluator
from epijax.sbml.names import SpecNames
from epijax.sbml.terms import OPPOSITES, TIME, Node, Term, call

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
"""For each operator, the one that says the same with its two sides swapped."""
_OUTPUT_FIRST = "an output at the time itself comes first"  # The comment on a delayed trigger.
_INSTANT = 1e-9  # In the model's units of time: a delay that puts an event after an output.
_LATE_TIME, _LATE_INSTANT = 1e4, 1e-4  # From this time on, rounding calls for this longer delay.


class Trigger(NamedTuple):
    """An event's trigger as the spec has it.

    Attributes:
        key: "at" for a time, or "when" for a condition.
        entry: That time or condition.
        time: For "at", its value with the file's own parameters; otherwise None.
    """

    key: str
    entry: Entry
    time: float | None = None


@dataclass
class TriggerTranslator:
    """Translates the triggers of a model's events.

    Attributes:
        draft: The spec being built. A trigger may add a parameter and an event, or extend the end
            time.
        names: The names that are taken in the spec.
        start: Evaluates terms at t = 0.
        events: All the model's events, in the order in which they act at one moment.
    """

    draft: Draft
    names: SpecNames
    start: StartEvaluator
    events: list[SbmlEvent]

    def __post_init__(self) -> None:
        event_targets = {name for event in self.events for name in event.sets}
        self._fixed = self.draft.parameters.keys() - event_targets
        # Whether any event really fires at t = 0.
        self._fires_at_start = any(
            e.fires_at_start and self.start.evaluate(e.trigger.term) for e in self.events
        )

    def translate(self, event: SbmlEvent) -> Trigger:
        """Return the trigger in the spec for one of the events."""
        condition, origin, _ = event.trigger
        self._extend_stop(condition)
        term = self._with_strict_times_delayed(condition)
        comment = _OUTPUT_FIRST if term != condition else ""
        # A trigger that is true at t = 0 must first turn false, unless the event `fires_at_start`.
        must_wait = bool(self.start.evaluate(condition)) and not event.fires_at_start
        op, time = self._compared_with_time(term)
        if op in (">", ">=", "==") and self._fixed.issuperset(terms.names_in(time)):
            if must_wait:  # The time -1 is before the start, so the event never fires.
                positive = float(time > 0) if isinstance(time, float) else call(">", time, 0.0)
                time = terms.where(positive, time, -1.0)
                comment = "a trigger that holds from the start never fires"
            if must_wait or op == "==" or self.start.evaluate(time) >= 0:
                return Trigger("at", Entry(time, origin, comment), self.start.evaluate(time))
        self._require_no_moving_equality(term)
        if must_wait:
            term = terms.all_of(term, self._add_arming_event(event))
        elif self._starts_on_threshold(term) and not self._fires_at_start:
            term, comment = terms.all_of(term, call(">", TIME, _INSTANT)), _OUTPUT_FIRST
        return Trigger("when", Entry(term, origin, comment))

    def exclude_each_other(self, first: Term, second: Term) -> bool:
        """Return whether a lower bound in `first` contradicts an upper bound in `second`.

        This is true for `I > 0.2` and `I < 0.1`, which cannot hold together. Only comparisons with
        fixed values count, at the parameter values that the file gives.
        """
        for quantity, lower, lower_is_strict in self._thresholds(first, above=True):
            for other_quantity, upper, upper_is_strict in self._thresholds(second, above=False):
                is_strict = lower_is_strict or upper_is_strict
                if quantity == other_quantity and (upper <= lower if is_strict else upper < lower):
                    return True
        return False

    def _thresholds(self, term: Term, *, above: bool) -> Iterator[tuple[Term, float, bool]]:
        """Yield each fixed lower bound that a condition demands, or each upper one if not `above`.

        A bound is the quantity, the threshold's value, and whether the comparison is strict.
        """
        for comparison in terms.operands("and", term):
            if isinstance(comparison, Node) and comparison.op in ("<", "<=", ">", ">="):
                quantity, limit = (
                    comparison.args if (">" in comparison.op) == above else comparison.args[::-1]
                )
                if self._fixed.issuperset(terms.names_in(limit)):
                    yield quantity, self.start.evaluate(limit), "=" not in comparison.op

    def _add_arming_event(self, event: SbmlEvent) -> Term:
        """Add an event that sets a flag once the trigger is false; return the test of that flag.

        With this test in its condition, an event whose trigger is true at t = 0 does not fire then.
        """
        flag, origin = self.names.fresh(f"{event.name}_armed"), event.trigger.origin
        self.draft.parameters[flag] = Entry(0.0, origin)
        name = self.names.fresh(f"arm_{event.name}_once", ("_time", "_count"))
        self.draft.events[name] = DraftEvent(
            "when",
            Entry(terms.logical_not(event.trigger.term), origin),
            {flag: Entry(1.0, origin)},
            f"the condition of {event.name} holds at t = 0, and must first turn false",
            once=True,
        )
        return call(">", flag, 0.0)

    def _compared_with_time(self, term: Term) -> tuple[str, Term]:
        """Return the operator and the value if a term is `t OP value`, or else ("", 0).

        The sides may be swapped in the term. The value must read neither time nor the state.
        """
        if isinstance(term, Node) and term.op in OPPOSITES:
            for op, (left, right) in ((term.op, term.args), (_MIRRORED[term.op], term.args[::-1])):
                is_steady = self.draft.names_read([right]).isdisjoint([TIME, *self.draft.initial])
                if left == TIME and is_steady:
                    return op, right
        return "", 0.0

    def _with_strict_times_delayed(self, term: Term) -> Term:
        """Return the condition with each `t > T` moved an instant later.

        An output at T then shows the state before the event, as it does in SBML.
        """
        if isinstance(term, Node) and term.op in ("and", "or"):
            return call(term.op, *map(self._with_strict_times_delayed, term.args))
        op, time = self._compared_with_time(term)
        if op != ">":
            return term
        delay = _INSTANT if abs(self.start.evaluate(time)) < _LATE_TIME else _LATE_INSTANT
        return call(">", TIME, terms.add(time, delay))

    def _starts_on_threshold(self, term: Term) -> bool:
        """Return whether a condition is false at t = 0 but may hold at once, like `X > 0`."""
        return not self.start.evaluate(term) and any(
            comparison.op in ("<", ">")
            and self.start.evaluate(comparison.args[0]) == self.start.evaluate(comparison.args[1])
            and any(map(self._is_continuous, comparison.args))
            for comparison in self._comparisons(term)
        )

    def _extend_stop(self, term: Term) -> None:
        """Extend the draft's end time to about 2*T for each `t >= T` or the like in a condition."""
        for op, time in map(self._compared_with_time, self._comparisons(term)):
            if op in (">", ">=", "==") and math.isfinite(value := self.start.evaluate(time)):
                self.draft.stop = max(self.draft.stop, float(f"{min(2 * value, 1e6):.1g}"))

    def _comparisons(self, term: Term) -> Iterator[Node]:
        """Yield the comparisons in a term, and in the definitions that it reads."""
        read = sorted(self.draft.names_read([term]) & self.draft.define.keys())
        for formula in (term, *(self.draft.define[name].term for name in read)):
            yield from (
                p for p in terms.subterms(formula) if isinstance(p, Node) and p.op in OPPOSITES
            )

    def _require_no_moving_equality(self, term: Term) -> None:
        """Raise `InputError` if a condition tests a continuous quantity with == or !=.

        A solver would step over the one instant at which the two sides are equal.
        """
        for comparison in self._comparisons(term):
            if comparison.op in ("==", "!=") and any(map(self._is_continuous, comparison.args)):
                raise InputError(
                    "its trigger tests a moving quantity for equality, which cannot be translated; "
                    "use >= or <="
                )

    def _is_continuous(self, term: Term) -> bool:
        """Return whether a term changes continuously with time, and not only in jumps."""
        flowing = {TIME, *(end for flow in self.draft.flows for end in (flow.source, flow.target))}
        pending, seen = [term], set()
        while pending:
            part = pending.pop()
            if isinstance(part, Node) and part.op not in ("floor", "and", "or", *OPPOSITES):
                pending += part.args[1:] if part.op == "where" else part.args
            elif isinstance(part, str) and part in self.draft.define and part not in seen:
                seen.add(part)
                pending.append(self.draft.define[part].term)
            elif part in flowing:
                return True
        return False
