"""The steps from an SBML file to the text of a spec, for `epijax import`.

A *spec* is epijax's TOML description of a model. The file is parsed, each kind of element is added
to a *draft* of the spec, and the draft is written as TOML. The text is then loaded like any user's
spec, so that it is known to work.
"""

from pathlib import Path

import libsbml

from epijax.errors import InputError, about
from epijax.sbml import document, flows, preamble
from epijax.sbml.draft import Draft, DraftFlow, Entry
from epijax.sbml.events import SbmlEvent, in_firing_order, read_events
from epijax.sbml.initial_values import StartEvaluator, resolve_initial_values
from epijax.sbml.quantities import Quantities
from epijax.sbml.simultaneous import add_events
from epijax.sbml.symbols import Symbols
from epijax.sbml.toml_text import draft_to_toml
from epijax.sbml.triggers import TriggerTranslator
from epijax.spec.resolve import python_model
from epijax.spec.resolve.flow_model import MAX_COMPARTMENTS
from epijax.spec.resolve.setup import set_up
from epijax.spec.schema import toml
from epijax.spec.schema.common import MAX_FLOWS
from epijax.spec.schema.interventions import MAX_EVENTS
from epijax.spec.schema.spec import MAX_DEFINITIONS, Spec
from epijax.text import read_bytes

MAX_PARAMETERS = 10_000  # Of an SBML model, not counting those local to its reactions.


def translate(path: Path) -> str:
    """Return the text of a spec for the model in an SBML file, or raise `InputError`."""
    content = read_bytes(path, document.MAX_BYTES)
    with about(str(path)):
        parsed = document.read_document(content)  # It owns the model, and must outlive it.
        try:
            text = draft_to_toml(_build_draft(parsed.getModel(), path.name))
        except RecursionError:
            raise InputError("its functions call each other past the limit on depth") from None
        with about("as a spec"):
            set_up(Spec(**toml.parse_toml(text)), python_model.load_model_file)
    return text


def _build_draft(model: libsbml.Model, file: str) -> Draft:
    """Return the draft of the spec for a model. `file` is the name to cite in its comments."""
    _require_within_limits(model)
    draft = Draft(time_unit=preamble.time_unit(model))
    symbols = Symbols(model, draft)
    quantities = Quantities(symbols)  # Fills the definitions, parameters and initial values.
    rates = flows.add_reactions(symbols, quantities)
    flows.add_rate_rules(symbols)
    events = in_firing_order(list(read_events(symbols, quantities)))
    flows.define_rates(symbols, rates)
    resolve_initial_values(symbols)
    _require_values(draft, events, quantities.unset)
    start = StartEvaluator(draft)
    _require_valid_state(draft, start)
    add_events(TriggerTranslator(draft, symbols.names, start, events))
    if not draft.flows:  # A spec needs at least one.
        draft.flows.append(
            DraftFlow("", next(iter(draft.initial)), Entry(0.0, "", "nothing flows"))
        )
    draft.preamble += preamble.preamble_lines(symbols, file)
    return draft


def _require_within_limits(model: libsbml.Model) -> None:
    """Raise `InputError` at once for a model that has more elements than a spec could hold."""
    for kind, count, limit in (
        ("species", model.getNumSpecies(), MAX_COMPARTMENTS + MAX_DEFINITIONS),
        ("reactions", model.getNumReactions(), MAX_FLOWS),
        ("rules", model.getNumRules(), MAX_DEFINITIONS),
        ("parameters", model.getNumParameters(), MAX_PARAMETERS),
        ("events", model.getNumEvents(), MAX_EVENTS),
    ):
        if count > limit:
            raise InputError(f"the model has {count:,} {kind}; the limit is {limit:,}")


def _require_values(draft: Draft, events: list[SbmlEvent], unset: dict[str, str]) -> None:
    """Raise `InputError` if any formula reads a quantity that the file gives no value.

    `unset` maps the names of those quantities to descriptions for the message.
    """
    entries = [
        *(flow.rate for flow in draft.flows),
        *(draft.parameters | draft.initial | draft.define).values(),
        *(event.trigger for event in events),
        *(value for event in events for value, _ in event.sets.values()),
    ]
    if missing := sorted(draft.names_read(entry.term for entry in entries) & unset.keys()):
        raise InputError(f"{unset[missing[0]]}: it is needed, but has no finite value")


def _require_valid_state(draft: Draft, start: StartEvaluator) -> None:
    """Raise `InputError` if there are no or too many state variables, or one starts below 0."""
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
