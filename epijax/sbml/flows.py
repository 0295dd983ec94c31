"""Turning the reactions and rate rules of an SBML model into the flows of a spec.

A *spec* is epijax's TOML description of a model. A *flow* moves something from one source to one
target at a rate, as in `S -> I: beta*S*I`. A reaction may need several: A + B -> C becomes the
flows `A -> C` and `B ->`, where a missing end ("") is outside the model.

Flows are added to the *draft*, the spec being built, with their rates as *terms* (formulas as
trees). An `Entry` is a term with a note of its origin. `Symbols` holds the model and the draft and
converts formulas, and `Quantities` knows which species are concentrations.
"""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import libsbml

from epijax.errors import InputError, about
from epijax.sbml import terms
from epijax.sbml.draft import DraftFlow, Entry
from epijax.sbml.printing import number_text, term_text
from epijax.sbml.quantities import Quantities
from epijax.sbml.symbols import Symbols, describe_element, informative_name, signed_references
from epijax.sbml.terms import Term, multiply

_LONGEST_REPEATED_RATE = 30  # Characters. A longer rate that several flows share is defined once.


class _Arrow(NamedTuple):
    """One flow of a reaction. Its rate is the reaction's, times `factor`, divided by `size`.

    `factor` is the stoichiometry with any conversion factor. `size` is that of the SBML compartment
    if the ends are concentrations, and otherwise 1.
    """

    source: str
    target: str
    factor: Term
    size: Term


def add_reactions(symbols: Symbols, quantities: Quantities) -> dict[str, Entry]:
    """Add each reaction's flows to the draft, and return the reactions' rates by their ids."""
    rates = {}
    for reaction in symbols.model.getListOfReactions():
        with about(origin := describe_element(reaction)):
            if reaction.isSetFast() and reaction.getFast():
                raise InputError("a fast reaction cannot be translated; give it a finite rate")
            sbml_id, rate = reaction.getId(), symbols.reaction_rate(reaction)
            rates[sbml_id] = Entry(rate, origin, informative_name(reaction, sbml_id))
            arrows = list(_arrows(reaction, symbols, quantities))
            if len(arrows) > 1 and len(term_text(rate)) > _LONGEST_REPEATED_RATE:
                rate = symbols.value(sbml_id)
            for source, target, factor, size in arrows:
                term = terms.divide_cancelling(multiply(factor, rate), size)
                entry = Entry(term, origin, _comment(reaction, source, target))
                symbols.draft.flows.append(DraftFlow(source, target, entry))
    return rates


def _comment(reaction: libsbml.Reaction, source: str, target: str) -> str:
    """Return the comment for a flow: the reaction's name, or its id if it has no name.

    A name that only repeats the flow, like "S to I" or "S_I", gives no comment.
    """
    name = informative_name(reaction, f"{source} to {target}") and informative_name(
        reaction, source + target
    )
    return name if reaction.isSetName() else reaction.getId()


def _arrows(
    reaction: libsbml.Reaction, symbols: Symbols, quantities: Quantities
) -> Iterator[_Arrow]:
    """Yield the flows that make a reaction's net change. Boundary species are not changed."""
    # The net change of each species, grouped by (factor, size). A flow has one rate for both its
    # ends, so it can only join two species of the same group.
    grouped: dict[tuple[Term, Term], dict[str, Fraction]] = defaultdict(
        lambda: defaultdict(Fraction)
    )
    for sign, reference in signed_references(reaction):
        sbml_id = reference.getSpecies()
        if (species := symbols.model.getSpecies(sbml_id)) is None:
            raise InputError(f"the model has no species {sbml_id[:80]!r}")
        if species.getBoundaryCondition():
            continue
        if (
            species.getConstant()
            or sbml_id in symbols.assignment_rules
            or sbml_id in symbols.rate_rules
        ):
            raise InputError(
                f"it changes {sbml_id!r}, which is constant or set by a rule, and so should be a "
                "boundary species"
            )
        count, factor = Fraction(1), _stoichiometry(reference, symbols)
        if isinstance(factor, float):
            count, factor = Fraction(number_text(factor)), 1.0
        if conversion := species.getConversionFactor() or symbols.model.getConversionFactor():
            factor = multiply(factor, symbols.value(conversion))
        size = 1.0 if sbml_id in quantities.amounts else quantities.size(sbml_id)
        name = quantities.amounts.get(sbml_id, symbols.names.spec_name(sbml_id))
        grouped[factor, size][name] += sign * count
    for (factor, size), changes in grouped.items():
        for source, target, count in _transfers(changes):
            yield _Arrow(source, target, multiply(float(count), factor), size)


def _stoichiometry(reference: libsbml.SpeciesReference, symbols: Symbols) -> Term:
    """Return how many of a species one reaction takes or makes, as a number or a formula."""
    if reference.isSetStoichiometryMath():
        return symbols.term(reference.getStoichiometryMath())
    if reference.getLevel() > 2 and reference.isSetId():
        return symbols.value(reference.getId())
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        raise InputError(f"it gives no stoichiometry for {reference.getSpecies()!r}")
    return terms.divide(reference.getStoichiometry(), float(reference.getDenominator()))


def _transfers(changes: dict[str, Fraction]) -> Iterator[tuple[str, str, Fraction]]:
    """Yield (source, target, amount) that together make these net changes.

    Losses are paired with gains in order. What is left over goes to or comes from "", the outside.

    >>> [(a, b, int(n)) for a, b, n in _transfers({"A": Fraction(-2), "B": Fraction(1)})]
    [('A', 'B', 1), ('A', '', 1)]
    """
    gains = {name: change for name, change in changes.items() if change > 0}
    for source, loss in ((name, -change) for name, change in changes.items() if change < 0):
        for target, gain in gains.items():
            if moved := min(loss, gain):
                yield source, target, moved
                loss, gains[target] = loss - moved, gain - moved
        if loss:
            yield source, "", loss
    yield from (("", target, gain) for target, gain in gains.items() if gain)


def add_rate_rules(symbols: Symbols) -> None:
    """Add flows to the draft for the rate rules, each of which gives a derivative as a sum.

    A summand that one rule subtracts and another adds becomes one flow between the two. So dS/dt =
    -b*S*I and dI/dt = b*S*I - g*I give `S -> I: b*S*I` and `I ->: g*I`.
    """
    # For each product, whatever the order of its factors: its entry, and its count in each rule.
    grouped: dict[tuple[str, ...], tuple[Entry, dict[str, Fraction]]] = {}
    for sbml_id, rule in symbols.rate_rules.items():
        entry = symbols.entry(rule)
        with about(entry.origin):
            for sign, term in _summands(entry.term):
                key = tuple(sorted(map(term_text, terms.operands("*", term))))
                if key not in grouped:
                    grouped[key] = entry._replace(term=term), defaultdict(Fraction)
                _, changes = grouped[key]
                changes[symbols.names.spec_name(sbml_id)] += sign
    for entry, changes in grouped.values():
        for source, target, count in _transfers(changes):
            rate = entry._replace(term=multiply(float(count), entry.term))
            symbols.draft.flows.append(DraftFlow(source, target, rate))


def _summands(term: Term, outer_sign: int = 1) -> Iterator[tuple[int, Term]]:
    """Yield the sign and the unsigned term of each summand, with nested sums opened out."""
    for sign, part in map(terms.split_sign, terms.operands("+", term)):
        if len(terms.operands("+", part)) > 1:
            yield from _summands(part, outer_sign * sign)
        elif part != 0.0:
            yield outer_sign * sign, part


def define_rates(symbols: Symbols, rates: dict[str, Entry]) -> None:
    """Add to the draft's `[define]` each reaction rate, and each derivative, that a formula reads.

    An SBML formula reads a reaction's rate by the reaction's id, and a derivative by `rateOf(X)`.
    The derivative is defined as X's inflows less its outflows. `rates` has every reaction's rate by
    its id.
    """
    draft = symbols.draft
    draft.define |= {name: rates[sbml_id] for sbml_id, name in symbols.rate_names.items()}
    for sbml_id, name in symbols.derivative_names.items():
        with about(origin := f"rateOf({sbml_id})"):
            if sbml_id in draft.define:
                raise InputError("this cannot be translated for what is computed from others")
            gains = [flow.rate.term for flow in draft.flows if flow.target == sbml_id]
            losses = [
                terms.negate(flow.rate.term) for flow in draft.flows if flow.source == sbml_id
            ]
            draft.define[name] = Entry(terms.add(*gains, *losses), origin, f"d{sbml_id}/dt")
