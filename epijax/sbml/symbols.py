"""The ids that a model's formulas can read, and what changes each of them."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

import libsbml

from epijax.errors import InputError, about
from epijax.sbml.draft import Draft, Entry
from epijax.sbml.mathml import Reader
from epijax.sbml.names import SpecNames
from epijax.sbml.terms import TIME, Term

_ALIAS = re.compile(r"(ModelValue|Metabolite|Compartment)_\d+")


def describe(element: libsbml.SBase) -> str:
    """As in "reaction 'infection'"."""
    kind = re.sub("[A-Z]", lambda capital: f" {capital[0].lower()}", element.getElementName())
    own = element.getId() or element.getName()
    return f"{kind} {own[:80]!r}" if own else f"{kind} at line {element.getLine()}"


def title(element: libsbml.SBase, name: str) -> str:
    """The element's name, if it says more than `name` does."""
    letters = partial(re.sub, r"[\W_]", "")
    return "" if letters(element.getName()).lower() == letters(name).lower() else element.getName()


def has_formula(element: libsbml.SBase | None) -> bool:
    """Only from level 3 version 2 may an element lack its formula, and then it does nothing."""
    if element is None:
        return False
    if not element.isSetMath() and (element.getLevel(), element.getVersion()) < (3, 2):
        raise InputError(f"{describe(element)}: it has no formula")
    return element.isSetMath()


def references(reaction: libsbml.Reaction) -> Iterator[tuple[int, libsbml.SpeciesReference]]:
    yield from ((-1, own) for own in reaction.getListOfReactants())
    yield from ((1, own) for own in reaction.getListOfProducts())


class Symbols:
    """Turns formulas into terms in the spec's names, adding to the draft what they need.

    Attributes:
        elements: The species, compartments, parameters and named stoichiometries, by id.
        assigned, rated, started: By id, its assignment rule, rate rule or initial assignment.
        jumping: The ids that events set.
        aliases: COPASI's names for the initial value of another id.
        starts, derivatives, rates: The names made so far for the initial value or the derivative
            of a name, or for the rate of a reaction. Their entries are still to be written.
    """

    def __init__(self, model: libsbml.Model, draft: Draft) -> None:
        self.model, self.draft = model, draft
        reactions = list(model.getListOfReactions())
        elements = [
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *model.getListOfCompartments(),
            *(own for reaction in reactions for _, own in references(reaction) if own.isSetId()),
        ]
        self.names = SpecNames(element.getId() for element in (*elements, *reactions))
        self.elements = {element.getId(): element for element in elements}
        self.assigned, self.rated, self.started = self._rules()
        sets = [own for e in model.getListOfEvents() for own in e.getListOfEventAssignments()]
        self.jumping = {self._target(own, self.assigned) for own in sets if has_formula(own)}
        self.aliases = {
            own: rule.getMath().getName()
            for own, rule in self.started.items()
            if self._is_alias(own, rule.getMath())
        }
        self.starts: dict[str, str] = {}
        self.derivatives: dict[str, str] = {}
        self.rates: dict[str, str] = {}
        self._reader, self._pi = Reader(model, self._derivative, self._name_pi), ""
        laws = [reaction.getKineticLaw() for reaction in reactions if reaction.isSetKineticLaw()]
        self._locals = Counter(own.getId() for law in laws for own in _local_parameters(law))

    def changes(self, own: str) -> bool:
        return own in self.assigned or own in self.rated or own in self.jumping

    def literal(self, own: str) -> float | None:
        """The spec has no name for a size that stays 1, nor for a fixed stoichiometry."""
        if self.changes(own) or own in self.started:
            return None
        match element := self.elements[own]:
            case libsbml.Compartment() if element.isSetSize() and element.getSize() == 1:
                return 1.0
            case libsbml.SpeciesReference() if element.getLevel() > 2:
                return element.getStoichiometry() if element.isSetStoichiometry() else None
        return None

    def value(self, own: str) -> Term:
        if own in self.aliases:
            other = self.aliases[own]
            fixed = not (self.changes(other) or isinstance(self.elements[other], libsbml.Species))
            return self.value(other) if fixed else self.start_of(self.names.of(other))
        if own in self.elements:
            return self.names.of(own) if (number := self.literal(own)) is None else number
        if self.model.getReaction(own) is None:
            raise InputError(f"it reads {own[:80]!r}, which the model does not define")
        return self.rates.setdefault(own, self.names.of(own))

    def start_of(self, name: str) -> str:
        if name not in self.starts:
            self.starts[name] = self.names.fresh(f"{name}_initial")
        return self.starts[name]

    def term(self, element: libsbml.SBase) -> Term:
        """The formula of a rule, a trigger or the like."""
        return self._reader.read(element.getMath(), self.value)

    def entry(self, element: libsbml.SBase, comment: str = "") -> Entry:
        with about(origin := describe(element)):
            return Entry(self.term(element), origin, comment)

    def law(self, reaction: libsbml.Reaction) -> Term:
        """A reaction's rate. Its local parameters join the spec's."""
        if (law := reaction.getKineticLaw()) is None:
            raise InputError("it has no kinetic law, so its rate is not known")
        local, named = {own.getId(): own for own in _local_parameters(law)}, {}

        def value(own: str) -> Term:
            if own in local and own not in named:
                if not local[own].isSetValue():
                    raise InputError(f"its parameter {own!r} has no value")
                shared = own in self.names or self._locals[own] > 1
                name = named[own] = self.names.fresh(f"{own}_{reaction.getId()}" if shared else own)
                origin = f"{describe(reaction)}: {describe(local[own])}"
                entry = Entry(local[own].getValue(), origin, title(local[own], own))
                self.draft.parameters[name] = entry
            return named[own] if own in local else self.value(own)

        return self._reader.read(law.getMath(), value)

    def _derivative(self, term: Term) -> Term:
        if isinstance(term, float) or term == TIME:
            return float(term == TIME)
        if not isinstance(term, str) or term.isdigit():
            raise InputError("rateOf cannot be translated for a formula or a function's argument")
        if term not in self.derivatives:
            self.derivatives[term] = self.names.fresh(f"{term}_rate")
        return self.derivatives[term]

    def _name_pi(self) -> str:
        self._pi = self._pi or self.names.fresh("pi")
        self.draft.parameters[self._pi] = Entry(math.pi, "pi")
        return self._pi

    def _is_alias(self, own: str, formula: libsbml.ASTNode) -> bool:
        other = formula.getName() if formula.getType() == libsbml.AST_NAME else ""
        plain = isinstance(self.elements[own], libsbml.Parameter) and not self.changes(own)
        named = bool(_ALIAS.fullmatch(own)) and not _ALIAS.fullmatch(other)
        return plain and named and other in self.elements

    def _rules(self) -> tuple[dict[str, libsbml.SBase], ...]:
        assigned: dict[str, libsbml.SBase] = {}
        rated: dict[str, libsbml.SBase] = {}
        started: dict[str, libsbml.SBase] = {}
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                raise InputError(
                    f"{describe(rule)}: an algebraic rule (algebraicRule) cannot be translated; "
                    "solve it for one variable, as an assignment rule"
                )
            if has_formula(rule):
                (rated if rule.isRate() else assigned)[self._target(rule, assigned, rated)] = rule
        for rule in self.model.getListOfInitialAssignments():
            if has_formula(rule):
                started[self._target(rule, assigned, started)] = rule
        return assigned, rated, started

    def _target(self, rule: libsbml.SBase, *rivals: dict[str, libsbml.SBase]) -> str:
        if (own := rule.getId()) not in self.elements:
            raise InputError(f"{describe(rule)}: the model has no such species or parameter")
        for others in rivals:
            if own in others:
                raise InputError(f"{describe(rule)}: it is also set by the {describe(others[own])}")
        return own


def _local_parameters(law: libsbml.KineticLaw) -> list[libsbml.Parameter]:
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())
