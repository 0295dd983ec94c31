"""Reactions and rate rules as arrows."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction

import libsbml

from epijax.errors import InputError, about
from epijax.sbml import terms
from epijax.sbml.draft import DraftFlow, Entry
from epijax.sbml.printing import number, text_of
from epijax.sbml.quantities import Quantities
from epijax.sbml.symbols import Symbols, describe, references, title
from epijax.sbml.terms import Term, multiply

_SHORT = 30


def add_reactions(symbols: Symbols, quantities: Quantities) -> dict[str, Entry]:
    """Add each reaction's arrows to the draft, and return the rates by the reactions' ids."""
    rates = {}
    for reaction in symbols.model.getListOfReactions():
        with about(origin := describe(reaction)):
            if reaction.isSetFast() and reaction.getFast():
                raise InputError("a fast reaction cannot be translated; give it a finite rate")
            own, rate = reaction.getId(), symbols.law(reaction)
            rates[own] = Entry(rate, origin, title(reaction, own))
            arrows = list(_arrows(reaction, symbols, quantities))
            if len(arrows) > 1 and len(text_of(rate)) > _SHORT:
                rate = symbols.value(own)
            for source, target, factor, size in arrows:
                entry = Entry(terms.cancel(multiply(factor, rate), size), origin)
                comment = _comment(reaction, source, target)
                symbols.draft.flows.append(
                    DraftFlow(source, target, entry._replace(comment=comment))
                )
    return rates


def _comment(reaction: libsbml.Reaction, source: str, target: str) -> str:
    """Its name, unless that only repeats the arrow."""
    said = title(reaction, f"{source} to {target}") and title(reaction, source + target)
    return said if reaction.isSetName() else reaction.getId()


def _arrows(
    reaction: libsbml.Reaction, symbols: Symbols, quantities: Quantities
) -> Iterator[tuple[str, str, Term, Term]]:
    """Each source and target, with what the reaction's rate is multiplied and divided by."""
    alike: dict[tuple[Term, Term], dict[str, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for sign, reference in references(reaction):
        if (species := symbols.model.getSpecies(own := reference.getSpecies())) is None:
            raise InputError(f"the model has no species {own[:80]!r}")
        if species.getBoundaryCondition():
            continue
        if species.getConstant() or own in symbols.assigned or own in symbols.rated:
            raise InputError(
                f"it changes {own!r}, which is constant or set by a rule, and so should be a "
                "boundary species"
            )
        count, factor = Fraction(1), _stoichiometry(reference, symbols)
        if isinstance(factor, float):
            count, factor = Fraction(number(factor)), 1.0
        if conversion := species.getConversionFactor() or symbols.model.getConversionFactor():
            factor = multiply(factor, symbols.value(conversion))
        size = 1.0 if own in quantities.amounts else quantities.size(own)
        alike[factor, size][quantities.amounts.get(own, symbols.names.of(own))] += sign * count
    for (factor, size), changes in alike.items():
        for source, target, count in _paired(changes):
            yield source, target, multiply(float(count), factor), size


def _stoichiometry(reference: libsbml.SpeciesReference, symbols: Symbols) -> Term:
    if reference.isSetStoichiometryMath():
        return symbols.term(reference.getStoichiometryMath())
    if reference.getLevel() > 2 and reference.isSetId():
        return symbols.value(reference.getId())
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        raise InputError(f"it gives no stoichiometry for {reference.getSpecies()!r}")
    return terms.divide(reference.getStoichiometry(), float(reference.getDenominator()))


def _paired(changes: dict[str, Fraction]) -> Iterator[tuple[str, str, Fraction]]:
    """What is lost goes to what gains, and the rest to or from the world outside."""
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
    """A term that one rule subtracts and another adds becomes an arrow between the two."""
    alike: dict[tuple[str, ...], tuple[Entry, dict[str, Fraction]]] = {}
    for own, rule in symbols.rated.items():
        entry = symbols.entry(rule)
        with about(entry.origin):
            for sign, term in _summands(entry.term):
                key = tuple(sorted(map(text_of, terms.operands("*", term))))
                first = entry._replace(term=term), defaultdict[str, Fraction](Fraction)
                alike.setdefault(key, first)[1][symbols.names.of(own)] += sign
    for entry, changes in alike.values():
        for source, target, count in _paired(changes):
            rate = entry._replace(term=multiply(float(count), entry.term))
            symbols.draft.flows.append(DraftFlow(source, target, rate))


def _summands(term: Term, outer: int = 1) -> Iterator[tuple[int, Term]]:
    for sign, part in map(terms.signed, terms.operands("+", term)):
        if len(terms.operands("+", part)) > 1:
            yield from _summands(part, outer * sign)
        elif part != 0.0:
            yield outer * sign, part


def add_rates(symbols: Symbols, rates: dict[str, Entry]) -> None:
    """Define the rates of reactions, and the derivatives, that formulas read."""
    draft = symbols.draft
    draft.define |= {name: rates[own] for own, name in symbols.rates.items()}
    for own, name in symbols.derivatives.items():
        with about(origin := f"rateOf({own})"):
            if own in draft.define:
                raise InputError("this cannot be translated for what is computed from others")
            gains = [flow.rate.term for flow in draft.flows if flow.target == own]
            losses = [terms.negate(flow.rate.term) for flow in draft.flows if flow.source == own]
            draft.define[name] = Entry(terms.add(*gains, *losses), origin, f"d{own}/dt")
