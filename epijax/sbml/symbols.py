"""The ids of an SBML model: what sets each of them, and what each becomes in a formula of the spec.

A *spec* is epijax's TOML description of a model, and the *draft* is the spec being built. An *id*
identifies something in the SBML file, and a *name* identifies it in the spec; mostly the two are
the same. Every step of the import reads its formulas through `Symbols`. A *term* is a formula as a
tree, and an `Entry` is a term with a note of the element that it came from.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

import libsbml

from epijax.errors import InputError, about
from epijax.sbml.draft import Draft, Entry
from epijax.sbml.mathml import FormulaReader
from epijax.sbml.names import SpecNames
from epijax.sbml.terms import TIME, Term

# The ids that COPASI gives to parameters which only hold another quantity's initial value.
_ALIAS = re.compile(r"(ModelValue|Metabolite|Compartment)_\d+")


def describe_element(element: libsbml.SBase) -> str:
    """Return a phrase for messages that identifies an element, such as "reaction 'infection'"."""
    kind = re.sub("[A-Z]", lambda capital: f" {capital[0].lower()}", element.getElementName())
    label = element.getId() or element.getName()
    return f"{kind} {label[:80]!r}" if label else f"{kind} at line {element.getLine()}"


def informative_name(element: libsbml.SBase, name: str) -> str:
    """Return the element's SBML `name` attribute, for a comment, or "" if it only repeats `name`.

    Case and punctuation are ignored, so "Birth rate" only repeats `birth_rate`.
    """
    letters = partial(re.sub, r"[\W_]", "")
    return "" if letters(element.getName()).lower() == letters(name).lower() else element.getName()


def has_formula(element: libsbml.SBase | None) -> bool:
    """Return whether an element is present and has a formula.

    From level 3 version 2 an element may lack its formula, and then does nothing. In an older file
    that raises `InputError`.
    """
    if element is None:
        return False
    if not element.isSetMath() and (element.getLevel(), element.getVersion()) < (3, 2):
        raise InputError(f"{describe_element(element)}: it has no formula")
    return element.isSetMath()


def signed_references(reaction: libsbml.Reaction) -> Iterator[tuple[int, libsbml.SpeciesReference]]:
    """Yield -1 with each of a reaction's reactants, and then 1 with each of its products."""
    yield from ((-1, reference) for reference in reaction.getListOfReactants())
    yield from ((1, reference) for reference in reaction.getListOfProducts())


class Symbols:
    """Converts a model's formulas to terms in the spec's names.

    Attributes:
        model: The SBML model.
        draft: The spec being built. Local parameters and pi are added to it as formulas read them.
        names: The names that are taken in the spec.
        elements: The species, compartments, parameters and named stoichiometries, by id.
        assignment_rules: By id, the rule that gives its value at all times.
        rate_rules: By id, the rule that gives its derivative.
        initial_assignments: By id, the formula that gives its value at t = 0.
        event_targets: The ids that events set.
        aliases: The tool COPASI exports "the initial value of X" as a parameter with an id like
            `ModelValue_3`. This maps each such id to the id X.
        initial_names: Maps a name X to the name for its value at t = 0, like `X_initial`. This dict
            and the next two grow as formulas read such values; later steps define them in the
            draft.
        derivative_names: Maps a name X to the name for its derivative, like `X_rate`.
        rate_names: Maps a reaction's id to the name for its rate.
    """

    def __init__(self, model: libsbml.Model, draft: Draft) -> None:
        self.model, self.draft = model, draft
        reactions = list(model.getListOfReactions())
        references = [item for reaction in reactions for _, item in signed_references(reaction)]
        elements = [
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *model.getListOfCompartments(),
            *(reference for reference in references if reference.isSetId()),
        ]
        self.names = SpecNames(element.getId() for element in (*elements, *reactions))
        self.elements = {element.getId(): element for element in elements}
        self.assignment_rules, self.rate_rules, self.initial_assignments = self._read_rules()
        self.event_targets = {
            self._target(assignment, self.assignment_rules)
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
            if has_formula(assignment)
        }
        self.aliases = {
            sbml_id: rule.getMath().getName()
            for sbml_id, rule in self.initial_assignments.items()
            if self._is_alias(sbml_id, rule.getMath())
        }
        self.initial_names: dict[str, str] = {}
        self.derivative_names: dict[str, str] = {}
        self.rate_names: dict[str, str] = {}
        self._reader, self._pi = FormulaReader(model, self._derivative, self._pi_parameter), ""
        laws = [reaction.getKineticLaw() for reaction in reactions if reaction.isSetKineticLaw()]
        self._local_id_counts = Counter(
            local.getId() for law in laws for local in _local_parameters(law)
        )

    def changes(self, sbml_id: str) -> bool:
        """Return whether a rule or an event sets this id. Reactions are not considered."""
        return (
            sbml_id in self.assignment_rules
            or sbml_id in self.rate_rules
            or sbml_id in self.event_targets
        )

    def inline_value(self, sbml_id: str) -> float | None:
        """Return the number to write in place of an id that gets no name in the spec, or None.

        Such ids are compartments whose size is always 1, and fixed stoichiometries.
        """
        if self.changes(sbml_id) or sbml_id in self.initial_assignments:
            return None
        match element := self.elements[sbml_id]:
            case libsbml.Compartment() if element.isSetSize() and element.getSize() == 1:
                return 1.0
            case libsbml.SpeciesReference() if element.getLevel() > 2:
                return element.getStoichiometry() if element.isSetStoichiometry() else None
        return None

    def value(self, sbml_id: str) -> Term:
        """Return the term that stands for an id in a formula. A reaction's id means its rate."""
        if sbml_id in self.aliases:
            other = self.aliases[sbml_id]
            fixed = not (self.changes(other) or isinstance(self.elements[other], libsbml.Species))
            return self.value(other) if fixed else self.initial_name(self.names.spec_name(other))
        if sbml_id in self.elements:
            return (
                self.names.spec_name(sbml_id)
                if (number := self.inline_value(sbml_id)) is None
                else number
            )
        if self.model.getReaction(sbml_id) is None:
            raise InputError(f"it reads {sbml_id[:80]!r}, which the model does not define")
        return self.rate_names.setdefault(sbml_id, self.names.spec_name(sbml_id))

    def initial_name(self, name: str) -> str:
        """Return the name of the parameter for the value of `name` at t = 0, making it if new."""
        if name not in self.initial_names:
            self.initial_names[name] = self.names.fresh(f"{name}_initial")
        return self.initial_names[name]

    def term(self, element: libsbml.SBase) -> Term:
        """Return the formula of a rule, a trigger or a similar element as a term."""
        return self._reader.read(element.getMath(), self.value)

    def entry(self, element: libsbml.SBase, comment: str = "") -> Entry:
        """Return an element's formula as an entry for the draft. Errors name the element."""
        with about(origin := describe_element(element)):
            return Entry(self.term(element), origin, comment)

    def reaction_rate(self, reaction: libsbml.Reaction) -> Term:
        """Return a reaction's kinetic law, and add the local parameters it reads to the draft."""
        if (law := reaction.getKineticLaw()) is None:
            raise InputError("it has no kinetic law, so its rate is not known")
        local = {parameter.getId(): parameter for parameter in _local_parameters(law)}
        named: dict[str, str] = {}  # The name in the spec of each local parameter read so far.

        def value(sbml_id: str) -> Term:
            """Return the term for an id in this law, where a local parameter hides a global id."""
            if sbml_id in local and sbml_id not in named:
                if not local[sbml_id].isSetValue():
                    raise InputError(f"its parameter {sbml_id!r} has no value")
                shared = sbml_id in self.names or self._local_id_counts[sbml_id] > 1
                name = named[sbml_id] = self.names.fresh(
                    f"{sbml_id}_{reaction.getId()}" if shared else sbml_id
                )
                origin = f"{describe_element(reaction)}: {describe_element(local[sbml_id])}"
                entry = Entry(
                    local[sbml_id].getValue(), origin, informative_name(local[sbml_id], sbml_id)
                )
                self.draft.parameters[name] = entry
            return named[sbml_id] if sbml_id in local else self.value(sbml_id)

        return self._reader.read(law.getMath(), value)

    def _derivative(self, term: Term) -> Term:
        """Return the term for SBML's `rateOf`, whose argument is a name, a number or time."""
        if isinstance(term, float) or term == TIME:
            return float(term == TIME)
        if not isinstance(term, str) or term.isdigit():  # "0" stands for a function's argument.
            raise InputError("rateOf cannot be translated for a formula or a function's argument")
        if term not in self.derivative_names:
            self.derivative_names[term] = self.names.fresh(f"{term}_rate")
        return self.derivative_names[term]

    def _pi_parameter(self) -> str:
        """Return the name of a parameter that holds pi, which a spec has no word for."""
        self._pi = self._pi or self.names.fresh("pi")
        self.draft.parameters[self._pi] = Entry(math.pi, "pi")
        return self._pi

    def _is_alias(self, sbml_id: str, formula: libsbml.ASTNode) -> bool:
        """Return whether an id with this initial assignment is one of COPASI's `aliases`."""
        other = formula.getName() if formula.getType() == libsbml.AST_NAME else ""
        is_fixed = isinstance(self.elements[sbml_id], libsbml.Parameter) and not self.changes(
            sbml_id
        )
        has_alias_id = bool(_ALIAS.fullmatch(sbml_id)) and not _ALIAS.fullmatch(other)
        return is_fixed and has_alias_id and other in self.elements

    def _read_rules(self) -> tuple[dict[str, libsbml.SBase], ...]:
        """Return the assignment rules, rate rules and initial assignments, each by its target."""
        assignment_rules: dict[str, libsbml.SBase] = {}
        rate_rules: dict[str, libsbml.SBase] = {}
        initial_assignments: dict[str, libsbml.SBase] = {}
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                raise InputError(
                    f"{describe_element(rule)}: an algebraic rule (algebraicRule) cannot be "
                    "translated; solve it for one variable, as an assignment rule"
                )
            if has_formula(rule):
                (rate_rules if rule.isRate() else assignment_rules)[
                    self._target(rule, assignment_rules, rate_rules)
                ] = rule
        for rule in self.model.getListOfInitialAssignments():
            if has_formula(rule):
                initial_assignments[self._target(rule, assignment_rules, initial_assignments)] = (
                    rule
                )
        return assignment_rules, rate_rules, initial_assignments

    def _target(self, rule: libsbml.SBase, *conflicting: dict[str, libsbml.SBase]) -> str:
        """Return the id that a rule or an assignment sets.

        Raises `InputError` if the id is unknown, or is already set by a rule in one of the
        `conflicting` dicts.
        """
        if (sbml_id := rule.getId()) not in self.elements:
            raise InputError(
                f"{describe_element(rule)}: the model has no such species or parameter"
            )
        for others in conflicting:
            if sbml_id in others:
                raise InputError(
                    f"{describe_element(rule)}: it is also set by the "
                    f"{describe_element(others[sbml_id])}"
                )
        return sbml_id


def _local_parameters(law: libsbml.KineticLaw) -> list[libsbml.Parameter]:
    """Return the parameters that only this kinetic law can read, at any level of SBML."""
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())
