"""Species, compartments and parameters, each put in the table that suits it.

As in SBML's own formulas, a species' id means its concentration unless it has only substance units.
"""

import math
from dataclasses import dataclass, field

import libsbml

from epijax.errors import InputError, about
from epijax.sbml.draft import Entry
from epijax.sbml.symbols import Symbols, describe, title
from epijax.sbml.terms import Term, divide, multiply


@dataclass
class Quantities:
    """Making one fills the draft's tables.

    Attributes:
        amounts: For a concentration in a compartment whose size changes, the name of its amount.
        unset: By name, the elements that have no value. They do no harm unless they are read.
    """

    symbols: Symbols
    amounts: dict[str, str] = field(default_factory=dict)
    unset: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        symbols = self.symbols
        for own, element in symbols.elements.items():
            if own not in symbols.aliases and symbols.literal(own) is None:
                self._place(own, element)

    def size(self, own: str) -> Term:
        """What the id's value is multiplied by to give an amount."""
        symbols, species = self.symbols, self.symbols.elements[own]
        if not isinstance(species, libsbml.Species) or species.getHasOnlySubstanceUnits():
            return 1.0
        room = self._room(species)
        name = room.getId()
        # Only from level 3 can a compartment without dimensions have a size.
        has_size = room.isSetSize() or name in symbols.started or name in symbols.assigned
        if room.getSpatialDimensionsAsDouble() == 0 and not (room.getLevel() > 2 and has_size):
            return 1.0
        return symbols.value(name)

    def _room(self, species: libsbml.Species) -> libsbml.Compartment:
        if (room := self.symbols.model.getCompartment(species.getCompartment())) is None:
            raise InputError(f"{describe(species)}: the model does not define its compartment")
        return room

    def _place(self, own: str, element: libsbml.SBase) -> None:
        symbols, draft, name = self.symbols, self.symbols.draft, self.symbols.names.of(own)
        comment, is_species = title(element, name), isinstance(element, libsbml.Species)
        if isinstance(element, libsbml.Compartment):
            comment = f"the size of {comment or 'an SBML compartment'}"
        if is_species or own in symbols.rated:
            draft.shown.append(name)
        if own in symbols.assigned:
            draft.define[name] = symbols.entry(symbols.assigned[own], comment)
            return
        if (start := self._start(own, element, comment)) is None:
            if is_species or symbols.changes(own):
                raise InputError(f"{describe(element)}: it has no initial value")
            self.unset[name] = describe(element)
        elif is_species and self._is_diluted(own, element):
            amount = self.amounts[own] = symbols.names.fresh(f"{name}_amount")
            draft.define[name] = start._replace(term=divide(amount, self.size(own)))
            given = element.isSetInitialAmount() and own not in symbols.started
            first = element.getInitialAmount() if given else multiply(start.term, self.size(own))
            draft.initial[amount] = Entry(first, start.origin)
        else:
            (draft.initial if is_species or own in symbols.rated else draft.parameters)[name] = (
                start
            )

    def _is_diluted(self, own: str, species: libsbml.Species) -> bool:
        symbols, room = self.symbols, species.getCompartment()
        if self.size(own) == 1.0 or not symbols.changes(room):
            return False
        if own in symbols.rated and room in symbols.jumping:
            raise InputError(
                f"{describe(species)}: a rate rule for a concentration cannot be translated when "
                f"an event changes the size of its compartment, {room!r}"
            )
        return own not in symbols.rated

    def _start(self, own: str, element: libsbml.SBase, comment: str) -> Entry | None:
        if own in self.symbols.started:
            return self.symbols.entry(self.symbols.started[own], comment)
        with about(describe(element)):
            value = self._stated(own, element)
        return None if value is None else Entry(value, describe(element), comment)

    def _stated(self, own: str, element: libsbml.SBase) -> Term | None:
        match element:
            case libsbml.Species() if element.isSetInitialAmount():
                amount = element.getInitialAmount()
                return amount and divide(amount, self.size(own))
            case libsbml.Species() if element.isSetInitialConcentration():
                value = element.getInitialConcentration()
                if value and element.getHasOnlySubstanceUnits():
                    return multiply(value, self.symbols.value(self._room(element).getId()))
                return value
            case libsbml.Compartment() if element.isSetSize():
                return element.getSize()
            case libsbml.Parameter() if element.isSetValue() and math.isfinite(element.getValue()):
                return element.getValue()
            case libsbml.SpeciesReference() if element.getLevel() > 2:
                return element.getStoichiometry() if element.isSetStoichiometry() else None
        return None
