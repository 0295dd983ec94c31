"""The values at t = 0 of a model that is being imported from SBML.

In SBML an initial value may read anything, at its value at t = 0. In a *spec* (epijax's TOML
description of a model) it may read only fixed parameters and other initial values. The *draft* is
the spec being built. A *term* is a formula as a tree, and an `Entry` is a term with a note of its
origin. A *definition* is a quantity that is computed from others at every moment.
"""

import numpy as np

from epijax.errors import about
from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Strata
from epijax.model.system import dependency_order
from epijax.sbml.draft import Draft, Entry
from epijax.sbml.printing import term_text
from epijax.sbml.symbols import Symbols
from epijax.sbml.terms import TIME, Term, names_in, substitute


def resolve_initial_values(symbols: Symbols) -> None:
    """Rewrite the draft's parameters and initial values so that they read nothing that changes.

    Time becomes 0. A definition, or a parameter that events set, is replaced by a new parameter
    `NAME_initial` with its value at t = 0. With the definition N = S + I, for example, the initial
    value `0.1*N` becomes `0.1*N_initial`, and `N_initial = S + I` is added. Any `NAME_initial` that
    earlier steps put in `symbols.initial_names` gets its value here too.
    """
    draft = symbols.draft
    event_targets = map(symbols.names.spec_name, symbols.event_targets)
    set_by_events = draft.parameters.keys() & event_targets
    pending = list(symbols.initial_names)

    def initial_term(name: str) -> Term:
        """Return the term for the value of a name at t = 0."""
        if name in draft.define or name in set_by_events:
            if name not in symbols.initial_names:
                pending.append(name)
            return symbols.initial_name(name)
        return 0.0 if name == TIME else name

    def at_start(entry: Entry) -> Entry:
        """Return the entry with each name replaced by its value at t = 0."""
        with about(entry.origin):
            return entry._replace(term=substitute(entry.term, initial_term))

    for table in (draft.parameters, draft.initial):
        table.update({name: at_start(entry) for name, entry in table.items()})
    for name in pending:  # `at_start` may append to the list meanwhile.
        start = symbols.initial_names[name]
        if name in draft.define:
            draft.parameters[start] = at_start(draft.define[name])._replace(comment="")
        elif name in set_by_events:
            entry = draft.parameters[start] = draft.parameters[name]
            draft.parameters[name] = Entry(start, entry.origin, "until an event sets it")
        else:
            draft.parameters[start] = Entry(name, f"the initial value of {name!r}")


class StartEvaluator:
    """Evaluates terms at t = 0, as the finished spec will.

    Attributes:
        values: The value at t = 0 of time, and of each parameter, compartment and definition.
    """

    def __init__(self, draft: Draft) -> None:
        entries = draft.parameters | draft.initial | draft.define
        self.values = {TIME: 0.0}
        for name in dependency_order(
            {name: names_in(entry.term) for name, entry in entries.items()}
        ):
            with about(entries[name].origin):
                self.values[name] = self.evaluate(entries[name].term)

    def evaluate(self, term: Term) -> float:
        """Return the value of a term at t = 0. A condition gives 1 or 0."""
        formula = Formula.from_expression(Expression.parse(term_text(term)), Strata({}), {})
        with np.errstate(all="ignore"):
            return float(formula.evaluate(self.values, np))
