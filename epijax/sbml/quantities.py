"""Putting each species, compartment and parameter of an SBML model in the right table of the spec.

A *spec* is epijax's TOML description of a model, and the *draft* is the spec being built. The
target of an assignment rule goes under `[define]`. Other species, and the targets of rate rules,
are integrated, and go under `[initial]`. All other quantities go under `[parameters]`. A *term* is
a formula as a tree, and an `Entry` is a term with a note of the element that it came from.

A *compartment* here is SBML's: a container with a size. As in SBML's own formulas, a species' id
means its concentration in its compartment, unless it has only substance units.
"""

import math
from dataclasses import dataclass, field

import libsbml

from epijax.errors import InputError, about
from epijax.sbml.draft import Entry
from epijax.sbml.symbols import Symbols, describe_element, informative_name
from epijax.sbml.terms import Term, divide, multiply


@dataclass
class Quantities:
    """The quantities of a model. Creating this object adds them to `symbols.draft`.

    Attributes:
        symbols: The model's ids and rules.
        amounts: Maps the id of each concentration whose compartment changes size to a new name,
            such as `S_amount`. The spec integrates the amount, and defines the concentration from
            it.
        unset: Maps the name of each element that has no value to a description for messages. Such
            an element does no harm unless a formula reads it.
    """

    symbols: Symbols
    amounts: dict[str, str] = field(default_factory=dict)
    unset: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        symbols = self.symbols
        for sbml_id, element in symbols.elements.items():
            if sbml_id not in symbols.aliases and symbols.inline_value(sbml_id) is None:
                self._add_to_draft(sbml_id, element)

    def size(self, sbml_id: str) -> Term:
        """Return the compartment's size if this id is a concentration, and otherwise 1."""
        symbols, species = self.symbols, self.symbols.elements[sbml_id]
        if not isinstance(species, libsbml.Species) or species.getHasOnlySubstanceUnits():
            return 1.0
        compartment = self._compartment(species)
        name = compartment.getId()
        # Only from level 3 can a compartment without dimensions have a size.
        has_size = (
            compartment.isSetSize()
            or name in symbols.initial_assignments
            or name in symbols.assignment_rules
        )
        if compartment.getSpatialDimensionsAsDouble() == 0 and not (
            compartment.getLevel() > 2 and has_size
        ):
            return 1.0
        return symbols.value(name)

    def _compartment(self, species: libsbml.Species) -> libsbml.Compartment:
        """Return a species' compartment, or raise `InputError` if the model lacks it."""
        if (compartment := self.symbols.model.getCompartment(species.getCompartment())) is None:
            raise InputError(
                f"{describe_element(species)}: the model does not define its compartment"
            )
        return compartment

    def _add_to_draft(self, sbml_id: str, element: libsbml.SBase) -> None:
        """Add one quantity to the draft's definitions, initial values or parameters."""
        symbols, draft, name = (
            self.symbols,
            self.symbols.draft,
            self.symbols.names.spec_name(sbml_id),
        )
        comment, is_species = informative_name(element, name), isinstance(element, libsbml.Species)
        if isinstance(element, libsbml.Compartment):
            comment = f"the size of {comment or 'an SBML compartment'}"
        if is_species or sbml_id in symbols.rate_rules:
            draft.trajectories.append(name)
        if sbml_id in symbols.assignment_rules:
            draft.define[name] = symbols.entry(symbols.assignment_rules[sbml_id], comment)
            return
        if (start := self._initial_entry(sbml_id, element, comment)) is None:
            if is_species or symbols.changes(sbml_id):
                raise InputError(f"{describe_element(element)}: it has no initial value")
            self.unset[name] = describe_element(element)
        elif is_species and self._is_diluted(sbml_id, element):
            amount = self.amounts[sbml_id] = symbols.names.fresh(f"{name}_amount")
            draft.define[name] = start._replace(term=divide(amount, self.size(sbml_id)))
            has_amount = element.isSetInitialAmount() and sbml_id not in symbols.initial_assignments
            initial_amount = (
                element.getInitialAmount()
                if has_amount
                else multiply(start.term, self.size(sbml_id))
            )
            draft.initial[amount] = Entry(initial_amount, start.origin)
        else:
            is_integrated = is_species or sbml_id in symbols.rate_rules
            (draft.initial if is_integrated else draft.parameters)[name] = start

    def _is_diluted(self, sbml_id: str, species: libsbml.Species) -> bool:
        """Return whether a species is a concentration that changes with its compartment's size.

        A species with a rate rule does not, since the rule gives the concentration's whole
        derivative.
        """
        symbols, compartment = self.symbols, species.getCompartment()
        if self.size(sbml_id) == 1.0 or not symbols.changes(compartment):
            return False
        if sbml_id in symbols.rate_rules and compartment in symbols.event_targets:
            raise InputError(
                f"{describe_element(species)}: a rate rule for a concentration cannot be "
                f"translated when an event changes the size of its compartment, {compartment!r}"
            )
        return sbml_id not in symbols.rate_rules

    def _initial_entry(self, sbml_id: str, element: libsbml.SBase, comment: str) -> Entry | None:
        """Return a quantity's initial assignment, or else its stated value, or else None."""
        if sbml_id in self.symbols.initial_assignments:
            return self.symbols.entry(self.symbols.initial_assignments[sbml_id], comment)
        with about(describe_element(element)):
            value = self._stated_value(sbml_id, element)
        return None if value is None else Entry(value, describe_element(element), comment)

    def _stated_value(self, sbml_id: str, element: libsbml.SBase) -> Term | None:
        """Return the value that an element's XML attributes give, or None.

        A species' value is converted to an amount or a concentration, whichever its id means.
        """
        match element:
            case libsbml.Species() if element.isSetInitialAmount():
                amount = element.getInitialAmount()
                return amount and divide(amount, self.size(sbml_id))
            case libsbml.Species() if element.isSetInitialConcentration():
                value = element.getInitialConcentration()
                if value and element.getHasOnlySubstanceUnits():
                    return multiply(value, self.symbols.value(self._compartment(element).getId()))
                return value
            case libsbml.Compartment() if element.isSetSize():
                return element.getSize()
            case libsbml.Parameter() if element.isSetValue() and math.isfinite(element.getValue()):
                return element.getValue()
            case libsbml.SpeciesReference() if element.getLevel() > 2:
                return element.getStoichiometry() if element.isSetStoichiometry() else None
        return None
