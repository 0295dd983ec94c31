"""Values at t = 0. In SBML they can read anything; in a spec, only what never changes."""

import numpy as np

from epijax.errors import about
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Strata
from epijax.model.system import in_order
from epijax.sbml.draft import Draft, Entry
from epijax.sbml.printing import text_of
from epijax.sbml.symbols import Symbols
from epijax.sbml.terms import TIME, Term, names_of, substitute


def settle(symbols: Symbols) -> None:
    """Give the first value of a definition, or of a parameter that events set, its own name."""
    draft = symbols.draft
    jumping = {symbols.names.of(own) for own in symbols.jumping} & draft.parameters.keys()
    wanted = list(symbols.starts)

    def first(name: str) -> Term:
        if name in draft.define or name in jumping:
            wanted.extend([] if name in symbols.starts else [name])
            return symbols.start_of(name)
        return 0.0 if name == TIME else name

    def at_start(entry: Entry) -> Entry:
        with about(entry.origin):
            return entry._replace(term=substitute(entry.term, first))

    for table in (draft.parameters, draft.initial):
        table.update({name: at_start(entry) for name, entry in table.items()})
    for name in wanted:
        start = symbols.starts[name]
        if name in draft.define:
            draft.parameters[start] = at_start(draft.define[name])._replace(comment="")
        elif name in jumping:
            entry = draft.parameters[start] = draft.parameters[name]
            draft.parameters[name] = Entry(start, entry.origin, "until an event sets it")
        else:
            draft.parameters[start] = Entry(name, f"the initial value of {name!r}")


class StartEvaluator:
    """Evaluates terms at t = 0, as the spec will."""

    def __init__(self, draft: Draft) -> None:
        entries = draft.parameters | draft.initial | draft.define
        self.values = {TIME: 0.0}
        for name in in_order({name: names_of(entry.term) for name, entry in entries.items()}):
            with about(entries[name].origin):
                self.values[name] = self.of(entries[name].term)

    def of(self, term: Term) -> float:
        formula = Formula.of(Expression.parse(text_of(term)), Strata({}), {})
        with np.errstate(all="ignore"):
            return float(formula.evaluate(self.values, np))
