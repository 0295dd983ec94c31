"""The model that a spec's [model] table describes."""

from collections.abc import Collection

from epijax.errors import InputError, about
from epijax.model.flows import Flow, FlowField
from epijax.model.model import Model
from epijax.spec.spec import Spec
from epijax.spec.tables import Flows

MAX_COMPARTMENTS = 200


def build(table: Flows, spec: Spec, varied: Collection[str]) -> Model:
    """The model, with placeholders for defaults: the spec itself supplies every value."""
    started = [key.removeprefix("initial.") for key in varied if key.startswith("initial.")]
    compartments = tuple(dict.fromkeys([*spec.initial, *started]))
    if not 1 <= len(compartments) <= MAX_COMPARTMENTS:
        raise InputError(
            f"initial: list from 1 to {MAX_COMPARTMENTS} compartments, each with its initial "
            f"value, not {len(compartments):,}"
        )
    others = [*spec.constants, *spec.schedule, *(key for key in varied if "." not in key)]
    known = [*compartments, *spec.parameters, *others, "order", "t"]

    def parse(key: str, texts: tuple[str, ...]) -> list[Flow]:
        flows = []
        for index, text in enumerate(texts):
            with about(f"model.{key}[{index}]"):
                flows.append(Flow.parse(text, compartments))
                flows[-1].rate.require(known)
        return flows

    infections, flows = parse("infections", table.infections), parse("flows", table.flows)
    for flow in infections:
        if table.infected and flow.target not in table.infected:
            target = flow.target or "nowhere"
            raise InputError(f"model.infections: a flow leads to {target}, which is not infected")
        if any(_same(flow, other) for other in flows):
            raise InputError(
                f"model: {flow.source} -> {flow.target} stands under both infections and flows, "
                "and would count twice; keep it under infections"
            )
    flows += infections
    ends = {end for flow in flows for end in (flow.source, flow.target)}
    read = {name for flow in flows for name in flow.rate.names}
    if strays := [name for name in started if name not in {*spec.initial, *ends, *read}]:
        raise InputError(f"initial.{strays[0]} is varied, but no flow has such a compartment")
    used = [name for name in others if name in read and name not in compartments]
    parameters = dict.fromkeys([*spec.parameters, *used], 1.0)
    readable = [*parameters, "order"]
    with about("model"):
        return Model(
            name="flows",
            field=FlowField(flows, compartments, readable),
            initial=dict.fromkeys(compartments, 0.0),
            parameters=parameters,
            infected=table.infected,
            new_infections=FlowField(infections, compartments, readable) if infections else None,
        )


def _same(one: Flow, other: Flow) -> bool:
    return (one.source, one.target, one.rate.program) == (
        other.source,
        other.target,
        other.rate.program,
    )
