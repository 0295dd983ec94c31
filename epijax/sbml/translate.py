"""The steps from an SBML file to a spec that is known to load."""

from pathlib import Path

import libsbml

from epijax.errors import InputError, about
from epijax.sbml import document, flows, heading
from epijax.sbml.draft import Draft, DraftFlow, Entry
from epijax.sbml.events import Source, in_turn, read_events
from epijax.sbml.quantities import Quantities
from epijax.sbml.simultaneous import add_events
from epijax.sbml.start import StartEvaluator, settle
from epijax.sbml.symbols import Symbols
from epijax.sbml.triggers import Triggers
from epijax.sbml.writing import toml_of
from epijax.spec.resolve import python_model
from epijax.spec.resolve.flow_model import MAX_COMPARTMENTS
from epijax.spec.resolve.setup import set_up
from epijax.spec.schema import toml
from epijax.spec.schema.common import MAX_FLOWS
from epijax.spec.schema.interventions import MAX_EVENTS
from epijax.spec.schema.spec import MAX_DEFINITIONS, Spec
from epijax.text import read_bytes

MAX_PARAMETERS = 10_000


def translate(path: Path) -> str:
    """The text of a spec for the model in an SBML file."""
    content = read_bytes(path, document.MAX_BYTES)
    with about(str(path)):
        parsed = document.read(content)  # It owns the model, and must outlive it.
        try:
            text = toml_of(_draft(parsed.getModel(), path.name))
        except RecursionError:
            raise InputError("its functions call each other past the limit on depth") from None
        with about("as a spec"):
            set_up(Spec(**toml.parse(text)), python_model.load)
    return text


def _draft(model: libsbml.Model, file: str) -> Draft:
    _check_size(model)
    symbols = Symbols(model, draft := Draft(time_unit=heading.time_unit(model)))
    quantities = Quantities(symbols)
    rates = flows.add_reactions(symbols, quantities)
    flows.add_rate_rules(symbols)
    events = in_turn(list(read_events(symbols, quantities)))
    flows.add_rates(symbols, rates)
    settle(symbols)
    _check_set(draft, events, quantities.unset)
    start = StartEvaluator(draft)
    _check_state(draft, start)
    add_events(Triggers(draft, symbols.names, start, events))
    if not draft.flows:
        draft.flows.append(
            DraftFlow("", next(iter(draft.initial)), Entry(0.0, "", "nothing flows"))
        )
    draft.remarks += heading.remarks(symbols, file)
    return draft


def _check_size(model: libsbml.Model) -> None:
    for kind, count, limit in (
        ("species", model.getNumSpecies(), MAX_COMPARTMENTS + MAX_DEFINITIONS),
        ("reactions", model.getNumReactions(), MAX_FLOWS),
        ("rules", model.getNumRules(), MAX_DEFINITIONS),
        ("parameters", model.getNumParameters(), MAX_PARAMETERS),
        ("events", model.getNumEvents(), MAX_EVENTS),
    ):
        if count > limit:
            raise InputError(f"the model has {count:,} {kind}; the limit is {limit:,}")


def _check_set(draft: Draft, events: list[Source], unset: dict[str, str]) -> None:
    entries = [
        *(flow.rate for flow in draft.flows),
        *(draft.parameters | draft.initial | draft.define).values(),
        *(event.trigger for event in events),
        *(value for event in events for value, _ in event.sets.values()),
    ]
    if missing := sorted(draft.reads(entry.term for entry in entries) & unset.keys()):
        raise InputError(f"{unset[missing[0]]}: it is needed, but has no finite value")


def _check_state(draft: Draft, start: StartEvaluator) -> None:
    if not 1 <= len(draft.initial) <= MAX_COMPARTMENTS:
        raise InputError(
            f"the model has {len(draft.initial):,} species and rate rules to integrate; a spec "
            f"needs at least 1, and the limit is {MAX_COMPARTMENTS}"
        )
    for name, entry in draft.initial.items():
        if start.values[name] < 0:
            raise InputError(
                f"{entry.origin}: it starts at {start.values[name]:g}, and what is integrated "
                "cannot be negative"
            )
