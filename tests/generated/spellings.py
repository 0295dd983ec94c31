"""Specs that are spelt differently and mean the same."""

import numpy as np

from tests.generated import compare, generator
from tests.generated.case import Case
from tests.generated.generator import events, model, outputs, runs, schedules
from tests.generated.generator.draft import Draft

WAYS = ("schedule", "event", "where")


def with_a_measure(way, seed, structure, numbers):
    """Return a generated case in which a rate changes twice, in one of the `WAYS` to say that."""

    def add_measure(draft):
        spec, constants = draft.spec, draft.spec["constants"]
        constants["begin"], constants["end"] = sorted(max(draft.time(), 0) for _ in range(2))
        constants.update({name: draft.numbers.between(0, 0.3) for name in ("during", "after")})
        spec["model"]["flows"].append("I -> R: isolation*I")
        if way == "where":
            spec["define"]["isolation"] = "where(t < begin, 0, where(t < end, during, after))"
        else:
            constants["isolation"] = 0
        if way == "schedule":
            spec["schedule"]["isolation"] = {
                "times": ["begin", "end"],
                "values": ["during", "after"],
            }
        if way == "event":
            spec["event"]["impose"] = {"at": "begin", "set": {"isolation": "during"}}
            spec["event"]["ease"] = {"at": "end", "set": {"isolation": "after"}}
        spec["output"] = {
            "trajectories": ["S", "I", "isolation"],
            "summaries": ["I_peak", "isolation_integral"],
        }

    steps = [
        schedules.add_time,
        model.add_strata,
        model.add_population,
        model.add_infection,
        model.add_other_flows,
        events.add_events,
        runs.add_grid,
        outputs.add_outputs,
        add_measure,
    ]
    return generator.draw(seed, structure, numbers, steps)


def stratified_and_written_out(seed, numbers):
    """Return a model with a stratum, and the same with compartments such as `S_a` in its place.

    It has seeds in the second stage, imports, an event, R0 as an input and perhaps an empty group.
    """
    draft = Draft(seed, "written out", numbers)
    schedules.add_time(draft)
    chance, labels = draft.numbers, ["a", "b", "c"]
    arrays = {
        "N": [chance.magnitude(1e3, 1e6), chance.magnitude(1e3, 1e6), chance.pick(0, 5e4)],
        "seed": [chance.between(0.001, 0.3), 0, chance.between(0, 0.01)],
        "imports": [chance.pick(0, 1e-4), chance.between(0, 1e-3), 0],
    }
    matrix = [[chance.between(0.1, 3) for _ in labels] for _ in labels]
    constants = {"R0": chance.between(1.2, 3), "day": draft.time()}

    def case(suffixes, force, parameters, **tables):
        def each(*templates):
            return [text.format(x, force(x)) for x in suffixes for text in templates]

        initial = each("S{0}=N{0} - I{0}", "E{0}=0", "I{0}=seed{0}*N{0}", "R{0}=0")
        flows = each(
            "E{0} -> I{0}: E{0}/3", "I{0} -> R{0}: I{0}/5", "S{0} -> E{0}: imports{0}*S{0}"
        )
        spec = tables | {
            "model": {
                "infected": each("E{0}", "I{0}"),
                "infections": each("S{0} -> E{0}: beta*S{0}*({1})"),
                "flows": flows,
            },
            "parameters": {"beta": {"r0": "R0"}, **constants, **parameters},
            "initial": dict(pair.split("=") for pair in initial),
            "time": draft.spec["time"],
            "event": {"campaign": {"at": "day", "move": each("S{0} -> R{0}: S{0}/4")}},
            "output": {"trajectories": [*each("I{0}"), "rt"], "summaries": ["beta"]},
            "solver": draft.spec["solver"],
        }
        return Case(spec)

    stratified = case(
        [""],
        lambda _: "C @ (I/max(N, 1))",
        {name: {"by": "group", "values": values} for name, values in arrays.items()}
        | {"C": {"by": ["group", "group"], "values": matrix}},
        strata={"group": labels},
    )
    suffixes = [f"_{label}" for label in labels]
    rows = {f"C{x}": row for x, row in zip(suffixes, matrix, strict=True)}
    written_out = case(
        suffixes,
        lambda x: " + ".join(f"C{x}{y}*I{y}/max(N{y}, 1)" for y in suffixes),
        {
            name + x: value
            for name, values in (arrays | rows).items()
            for x, value in zip(suffixes, values, strict=True)
        },
    )
    return stratified, written_out


def with_later_stop(case, stop, step):
    """Return a case that runs on to `stop`, with outputs `step` apart."""
    later = case.copy()
    origin = {key: value for key, value in case.spec["time"].items() if key == "origin"}
    later.spec["time"] = origin | {"stop": stop, "step": step}
    return later


def assert_same(got, expected, *cases):
    """Assert that two variables agree within the tolerance, or else show the specs."""
    np.testing.assert_allclose(
        got,
        expected,
        rtol=0,
        atol=compare.tolerance(cases[0]) * np.nanmax(np.abs(expected.values), initial=1e-4),
        err_msg="\n".join([f"{expected.name} differs between", *map(str, cases)]),
    )
