"""Warnings of the keys of a spec that can have no effect on any of its results.

A *spec* is the user's TOML file, and a *key* names one of its values, such as `beta` or
`initial.I`. If the spec sweeps a cost that no output reads, all its runs give the same results.
Such a key is *idle*, which is seldom what was meant. A *scenario* is a named set of *entries* that
override values. An *analysis* is an output that needs no integration, such as R0 or an equilibrium.

The spec is read as a dependency graph, in which each value points to the values that it is computed
from. The nodes that can be reached from the results are *effective*; the rest are idle.
`jobs/preparation.py` calls this module.

A name has two nodes. "fixed value of beta" is the value computed before the run, which a grid or a
scenario sets. "beta" is the value during the run, which a schedule may replace. Each event is a
node too, and so is each of its *parts*: one move of people, or one assignment.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from epijax.expressions.r0_response import response_key
from epijax.model.events import EventFormulas
from epijax.model.instance import SCENARIO_INDEX, ModelInstance, initial_key
from epijax.model.outputs import ANALYSES, OF_EVENTS, RT
from epijax.model.roles import Needs, Role
from epijax.model.system import with_dependencies
from epijax.spec.resolve.scenarios import without_scenario
from epijax.spec.resolve.setup import Setup

_NO_EFFECT = "it has no effect on any result"


def warnings_of_idle_keys(setup: Setup, needs: Needs, field_reads: Collection[str]) -> list[str]:
    """Return a warning for each key of the grid, the sample, a scenario or an event that is idle.

    Args:
        needs: What each definition and each derived quantity reads.
        field_reads: The names that the model's rates and new infections read directly.
    """
    instance = setup.instance
    graph_with_events = _dependency_graph(instance, needs, field_reads, instance.events)
    graph_without_events = _dependency_graph(instance, needs, field_reads, events=())
    whole_model = [*instance.system.rows, *field_reads]
    analysed = [
        name
        for output in setup.wanted.analysed
        for name in (whole_model if output in ANALYSES else [output])
    ]
    direct = with_dependencies(_nodes_integrated(setup), graph_with_events) | with_dependencies(
        analysed, graph_without_events
    )
    effective = set(direct)
    # With `beta = { r0 = ... }`, all that R0 depends on acts through beta, if beta has an effect.
    target = instance.target
    if target and not direct.isdisjoint([_fixed_node(target.key), response_key(target.key)]):
        effective |= with_dependencies([*whole_model, *target.r0.names], graph_without_events)
    return [
        *_warnings_of_varied(setup, effective),
        *_warnings_of_scenarios(setup, effective, direct),
        *_warnings_of_events(setup, effective),
    ]


def scenarios_changing_r0(setup: Setup, needs: Needs, field_reads: Collection[str]) -> list[int]:
    """Return the positions of the scenarios that set anything which R0 is computed from.

    `needs` and `field_reads` are as in `warnings_of_idle_keys`.
    """
    instance, target = setup.instance, setup.instance.target
    graph = _dependency_graph(instance, needs, field_reads, events=())
    if target:  # The calibrated parameter is the unknown, so its own inputs are left out.
        graph[target.key] = []
    behind_r0 = with_dependencies([*instance.system.rows, *field_reads], graph) - {
        _fixed_node("order")
    }
    return [
        index
        for index, (label, entries) in enumerate(setup.spec.scenarios.items())
        if any(_entry_node(instance, label, key) in behind_r0 for key in entries)
    ]


def _entry_node(instance: ModelInstance, label: str, key: str) -> str:
    """Return the node on which the entry for `key` in the scenario `label` acts.

    That is the fixed value, unless the entry acts on a whole schedule, like `beta = "0.6*beta"`.
    """
    return key if (label, key) in instance.acting_on_schedules else _fixed_node(key)


def _fixed_node(key: str) -> str:
    """Return the node of a key's value as it is computed before the run."""
    return f"fixed value of {key}"


def _dependency_graph(
    instance: ModelInstance,
    needs: Needs,
    field_reads: Collection[str],
    events: Iterable[EventFormulas],
) -> dict[str, list[str]]:
    """Return, for each node, the nodes that it is computed from.

    Args:
        needs: What each name under [define], and each quantity that the model derives, reads.
        field_reads: The names that the model's rates and new infections read directly.
        events: The events to include. Analyses such as R0 ignore events.
    """
    system = instance.system
    graph: defaultdict[str, list[str]] = defaultdict(list)
    for key, formula in instance.formulas.items():
        graph[_fixed_node(key)] += map(_fixed_node, formula.names)
    for key in {*instance.fixed, *instance.formulas, *instance.roles.given}:
        if key not in needs and key not in instance.schedules:
            graph[key].append(_fixed_node(key))
    for name, schedule in instance.schedules.items():
        graph[name] += map(_fixed_node, schedule.names)
    for name, names in needs.items():
        graph[name] += names
    for name in system.rows:
        graph[name] += [
            _fixed_node(initial_key(name)),
            "order",
            *(() if system.flows else field_reads),
        ]
    for transfer in system.flows:
        for name in transfer.changed:
            graph[name] += transfer.rate.names
    if RT not in system.axes:
        graph[RT] += [*system.rows, *field_reads]
    for event in events:
        action, place = event.action, f"event.{event.action.name}"
        triggers = (*action.compared, *action.moving_times, *event.times)
        graph[place] += [name for trigger in triggers for name in trigger.names]
        for name, value in action.sets:
            graph[name].append(part := f"{place}.set.{name}")
            graph[part] += [place, *value.names]
        for index, transfer in enumerate(action.moves):
            graph[part := f"{place}.move[{index}]"] += [place, *transfer.rate.names]
            for name in transfer.changed:
                graph[name].append(part)
    return graph


def _nodes_integrated(setup: Setup) -> list[str]:
    """Return the nodes read by trajectories and their summaries, by objectives and by fits."""
    nodes = [name for formula in setup.formulas.values() for name in formula.names]
    for output in setup.wanted.integrated:
        of_event = output.kind in OF_EVENTS
        nodes += [f"event.{output.quantity.text}"] if of_event else output.quantity.names
    return nodes


def _warnings_of_varied(setup: Setup, effective: Collection[str]) -> Iterator[str]:
    """Yield a warning for each swept, sampled or fuzzy key that is idle or always replaced."""
    spec = setup.spec
    for key, table in setup.varied.items():
        if key == SCENARIO_INDEX or table in ("control", "free"):
            continue
        if _fixed_node(key) not in effective:
            yield f"{table}.{key}: {_NO_EFFECT}, since none of them depends on {key}."
        elif (
            spec.scenarios
            and all(key in entries for entries in spec.scenarios.values())
            and key not in spec.schedule
            and _fixed_node(without_scenario(key)) not in effective
        ):
            yield f"{table}.{key}: {_NO_EFFECT}, since every scenario replaces it."


def _warnings_of_scenarios(
    setup: Setup, effective: Collection[str], direct: Collection[str]
) -> Iterator[str]:
    """Yield a warning for each key of a scenario that is idle, once for each key.

    Args:
        effective: The nodes on which some result depends.
        direct: The nodes that are effective even if `beta = { r0 = ... }` is not recalibrated. When
            beta is calibrated in one named scenario, only these nodes count in the others.
    """
    instance, reported = setup.instance, set()
    # The index of the one scenario in which R0 is calibrated, if the spec names one.
    held = instance.target.scenario_index if instance.target else None
    for index, (label, entries) in enumerate(setup.spec.scenarios.items()):
        for key in entries:
            node = _entry_node(instance, label, key)
            if node in (effective if held in (None, index) else direct) or node in reported:
                continue
            reported.add(node)
            cause = f"none of them depends on {key}"
            if node in effective:
                cause = (
                    f"R0 is calibrated in the scenario {instance.scenario_names[held or 0]!r} alone"
                )
            elif key in effective and key in setup.spec.schedule:
                cause = (
                    f"it sets the fixed value of {key}, which its schedule replaces from the "
                    f'start. To scale the schedule, write {key} = "0.5*{key}"'
                )
            yield f"scenarios.{label}.{key}: {_NO_EFFECT}, since {cause}."


def _warnings_of_events(setup: Setup, effective: Collection[str]) -> Iterator[str]:
    """Yield a warning for each event, or part of one, that is idle or never comes due."""
    for event in setup.instance.events:
        action, place = event.action, f"event.{event.action.name}"
        parts = {f"{place}.set.{name}": name for name, _ in action.sets}
        for index, transfer in enumerate(action.moves):
            parts[f"{place}.move[{index}]"] = " or ".join(transfer.changed)
        for part, changed in parts.items():
            if part not in effective:
                cause = f"none of them depends on {changed} after the start"
                yield f"{part}: {_NO_EFFECT}, since {cause}."
        if place not in effective and not parts:
            yield (
                f"{place}: {_NO_EFFECT}, since it neither moves nor sets anything. To record it, "
                f"list {action.name}_time or {action.name}_count under [output] summaries."
            )
        elif place in effective and (stop := _stop_if_never_due(setup, event)):
            yield f"{place}.at: {_NO_EFFECT}, since none of its times lies from 0 to {stop:g}."


def _stop_if_never_due(setup: Setup, event: EventFormulas) -> float | None:
    """Return the spec's `time.stop` if the event's times all lie outside [0, stop]; else None.

    The result is None as well when that cannot be known: if the times differ between runs or change
    during one, or in a fit, whose data may go on beyond `time.stop`.
    """
    instance, time = setup.instance, setup.spec.time
    names = [name for formula in event.times for name in formula.names]
    if not (event.times and time and time.stop) or setup.observations or event.action.moving_times:
        return None
    if instance.roles.of_names(names) != Role.FIXED or not instance.fixed.keys() >= set(names):
        return None
    times = np.concatenate(
        [np.ravel(formula.evaluate(instance.fixed, np)) for formula in event.times]
    )
    earliest, latest = (times[0], times[2]) if event.repeats else (times, times)
    return time.stop if np.all((earliest > time.stop * (1 + 1e-12)) | (latest < 0)) else None
