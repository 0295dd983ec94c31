"""Cuts a failing case down to a small one that fails in the same way."""

from tests.generated import compare
from tests.generated.unread import without_unread


def shrink(case, verdict, attempts):
    """Return a smaller case with the same kind of failure, and its verdict.

    Nearly every attempt has a new structure and is compiled, so there are few, the boldest first.
    """
    for cut in _cuts(case, verdict):
        smaller = case.copy()
        try:
            cut(smaller.spec)
        except (KeyError, ValueError):  # That part has gone already.
            continue
        smaller = without_unread(smaller)
        if smaller == case or compare.has_meaning(smaller) != compare.has_meaning(case):
            continue
        if attempts == 0:
            break
        attempts -= 1
        judged = compare.judge(smaller)
        if (judged.outcome, judged.kind) == (verdict.outcome, verdict.kind):
            case, verdict = smaller, judged
    return case, verdict


def _cuts(case, verdict):
    """Yield functions that each take one part out of a spec."""
    spec = case.spec
    yield lambda spec: _keep_output(spec, verdict.output or "R_final")
    yield lambda spec: _keep_grid_point(spec, verdict.place or {})
    yield _drop_scenarios
    for table in ("event", "schedule"):
        yield lambda spec, table=table: spec.pop(table)
        for name in spec.get(table, {}):
            yield lambda spec, table=table, name=name: _drop(spec, table, name)
    yield lambda spec: spec["parameters"].update(beta=0.5)
    yield _keep_plainest_flows
    yield lambda spec: spec["model"].pop("moves")
    for name, event in spec.get("event", {}).items():
        for key in {"move", "set", "once"} & set(event):
            yield lambda spec, name=name, key=key: spec["event"][name].pop(key)
    for name in spec.get("scenarios", {}).get("other", {}):
        yield lambda spec, name=name: spec["scenarios"]["other"].pop(name)
    for flow in spec["model"]["flows"]:
        if not _is_plainest(flow):
            yield lambda spec, flow=flow: spec["model"]["flows"].remove(flow)


def _keep_output(spec, name):
    kind = "trajectories" if name in spec["output"].get("trajectories", []) else "summaries"
    at = {"r0_at": spec["output"]["r0_at"]} if name == "r0" and "r0_at" in spec["output"] else {}
    spec["output"] = {kind: [name], **at}


def _keep_grid_point(spec, place):
    for name, values in spec.pop("grid").items():
        if name == "initial":
            spec["initial"]["I"] = values["I"][place.get("initial_I", 0)]
        else:
            table = "parameters" if name in spec["parameters"] else "constants"
            spec[table][name] = values[place.get(name, 0)]


def _drop_scenarios(spec):
    del spec["scenarios"]
    if isinstance(spec["parameters"].get("beta"), dict):
        spec["parameters"]["beta"].pop("scenario", None)


def _drop(spec, table, name):
    del spec[table][name]


def _is_plainest(flow):
    return flow.startswith(("E -> I", "I -> R: gamma", "B -> R"))


def _keep_plainest_flows(spec):
    spec["model"]["flows"] = list(filter(_is_plainest, spec["model"]["flows"]))
