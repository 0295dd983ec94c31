"""The comments at the top of an imported spec: where it comes from, and what was changed.

A *spec* is epijax's TOML description of a model, here translated from SBML. `Symbols` holds the
SBML model and the names that its ids get in the spec.
"""

import re
from collections.abc import Iterator

import libsbml

from epijax.sbml.symbols import Symbols

_MOST_LINKS = 4  # To the model's papers and its entry in BioModels.
_UNITS_BY_SECONDS = {1: "seconds", 60: "minutes", 3600: "hours", 86400: "days", 604800: "weeks"}


def preamble_lines(symbols: Symbols, file: str) -> Iterator[str]:
    """Yield the lines of comment for the top of a spec that is imported from `file`.

    They give the model's name and sources, the ids that were renamed, whether species are
    concentrations, and that SBML's <constraint> elements are left out.
    """
    model = symbols.model
    if name := model.getName() or model.getId():
        yield name
    yield f"Imported from {file}, SBML level {model.getLevel()} version {model.getVersion()}."
    links = [
        term.getResourceURI(index)
        for term in map(model.getCVTerm, range(model.getNumCVTerms()))
        for index in range(term.getNumResources())
    ]
    sources = [link for link in links if re.search(r"\b(BIOMD\d+|pubmed|doi|arxiv)\b", link)]
    yield from (f"Source: {link}" for link in list(dict.fromkeys(sources))[:_MOST_LINKS])
    for sbml_id, name in symbols.names.renamed.items():
        if sbml_id in symbols.elements and symbols.inline_value(sbml_id) is None:
            yield f"The file's {sbml_id} is called {name} here, as a spec cannot have that name."
    sizes = [symbols.inline_value(item.getId()) for item in model.getListOfCompartments()]
    if not all(sizes):  # Some size is not always 1, so amounts and concentrations differ.
        amounts = [
            species.getId()
            for species in model.getListOfSpecies()
            if species.getHasOnlySubstanceUnits()
        ]
        if len(amounts) < model.getNumSpecies():
            exceptions = f", but for these amounts: {', '.join(amounts)}" if amounts else ""
            yield f"Species are concentrations{exceptions}."
    if model.getNumConstraints():
        yield "The file's constraints are not checked. They do not change the solution."


def time_unit(model: libsbml.Model) -> str:
    """Return the model's unit of time in a word, such as "days", or "" if it has no such word."""
    definition = model.getUnitDefinition(model.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1:
        return ""
    unit = definition.getUnit(0)
    is_in_seconds = unit.isSecond() and unit.getExponentAsDouble() == 1 and unit.getScale() == 0
    return _UNITS_BY_SECONDS.get(unit.getMultiplier(), "") if is_in_seconds else ""
