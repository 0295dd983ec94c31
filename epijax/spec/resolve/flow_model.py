"""Building the `Model` that a spec's [model] table writes as flows, like "S -> I: beta*S*I/N".

A *spec* is the user's TOML file. The model's compartments are the names under [initial], and its
parameters are the other names that the spec gives values to. `setup.load_model` calls this module.
"""

from collections.abc import Collection, Mapping

from epijax.errors import InputError, about, require_known
from epijax.expressions.expression import Expression
from epijax.model import flows
from epijax.model.flows import Flow, Move
from epijax.model.instance import name_of
from epijax.model.model import Model
from epijax.spec.resolve.names import keys_in_scenarios
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.spec import Spec

MAX_COMPARTMENTS = 200  # As in docs/spec.md. Age groups and the like are better written as strata.


def model_of_flows(table: ModelTable, spec: Spec, varied: Collection[str]) -> Model:
    """Return the model, with placeholders for defaults: the spec itself supplies every value.

    Args:
        varied: The keys that differ between runs: names of parameters, or like `initial.I`. They
            need no other value in the spec.
    """
    varied_compartments = [name_of(key) for key in varied if key != name_of(key)]
    compartments = tuple(dict.fromkeys([*spec.initial, *varied_compartments]))
    if not 1 <= len(compartments) <= MAX_COMPARTMENTS:
        raise InputError(
            f"initial: list from 1 to {MAX_COMPARTMENTS} compartments, each with its initial "
            f"value, not {len(compartments):,}. For many alike, use [strata]."
        )
    with about("model.by"):
        require_known("compartment", table.by or (), compartments)
    other_names = [*spec.constants, *spec.schedule]
    other_names += [key for key in (*varied, *keys_in_scenarios(spec)) if key.isidentifier()]
    known = [*compartments, *spec.parameters, *other_names, *spec.define, "order", "t"]

    def parse(key: str, texts: tuple[str, ...]) -> dict[str, Flow]:
        """Return the flows of one list of [model], by their places, such as "model.flows[0]"."""
        parsed = {}
        for index, text in enumerate(texts):
            with about(place := f"model.{key}[{index}]"):
                parsed[place] = Flow.parse(text, compartments)
        return parsed

    # Check every source and target before any rate, so that a compartment that is missing from
    # [initial] is reported as a missing compartment, and not as an unknown name in a rate.
    infections, other_flows = parse("infections", table.infections), parse("flows", table.flows)
    for place, flow in (infections | other_flows).items():
        with about(place):
            flow.rate.require_names(known)
    with about("model.words"):
        require_known("name", table.words or (), [*known, *spec.event])
    moves = {}
    for index, move in enumerate(table.moves or ()):
        with about(place := f"model.moves[{index}]"):
            rate = Expression.parse(move.rate).require_names(known)
            moves[place] = Move(move.along, rate, move.compartments)
    _check_infections(infections, other_flows, table.infected)
    field = flows.Flows(other_flows | infections, moves)
    flow_ends = {end.name for flow in field.flows.values() for end in (flow.source, flow.target)}
    read = field.names
    for name, text in spec.define.items():
        with about(f"define.{name}"):
            read.update(Expression.parse(text).names)
    if unused := [
        name for name in varied_compartments if name not in {*spec.initial, *flow_ends, *read}
    ]:
        raise InputError(f"initial.{unused[0]} is varied, but no flow has such a compartment")
    used = [name for name in other_names if name in read and name not in compartments]
    with about("model"):
        return Model(
            name="flows",
            field=field,
            initial=dict.fromkeys(compartments, 0.0),
            parameters=dict.fromkeys([*spec.parameters, *used], 1.0),
            infected=table.infected,
            words=table.words or {},
            new_infections=flows.Flows(infections, {}) if infections else None,
        )


def _check_infections(
    infections: Mapping[str, Flow], others: Mapping[str, Flow], infected: Collection[str]
) -> None:
    """Raise `InputError` for an infection that leads to no infected compartment, or counts twice.

    A flow counts twice if the spec lists it under both `model.infections` and `model.flows`.

    Args:
        infections: The flows under `model.infections`.
        others: The flows under `model.flows`.
        infected: The names of the infected compartments.
    """
    elsewhere = {(flow.source, flow.target, flow.rate) for flow in others.values()}
    for flow in infections.values():
        source, target = flow.source.name, flow.target.name
        if infected and target not in infected:
            raise InputError(
                f"model.infections: a flow leads to {target or 'nowhere'}, which is not infected"
            )
        if (flow.source, flow.target, flow.rate) in elsewhere:
            raise InputError(
                f"model: {source} -> {target} stands under both infections and flows, "
                "and would count twice; keep it under infections"
            )
