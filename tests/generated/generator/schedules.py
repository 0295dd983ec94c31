"""The span of time, and names that follow a schedule or a function of time."""

import datetime


def add_time(draft):
    """Choose `stop`, the output times and the moments that schedules and events will share.

    The moments are exact in binary, so that their sums coincide exactly too.
    """
    numbers, table = draft.numbers, draft.spec["time"]
    if draft.shape.maybe(0.4):
        table["origin"] = datetime.date(2020, 2, 20)
    step = numbers.pick(2.5, 3, 4, 5)
    steps = numbers.randint(5, 8)
    spacing = numbers.pick({"step": step}, {"points": steps + 1})
    draft.stop = step * steps + (numbers.pick(0, 0, 1) if "step" in spacing else 0)
    table.update(stop=draft.written(draft.stop), **spacing)
    on_outputs = [step * numbers.randint(1, steps - 1) for _ in range(2)]
    anywhere = numbers.randint(1, int(4 * draft.stop)) / 4
    draft.moments = [0, draft.stop, *on_outputs, on_outputs[0], anywhere, numbers.pick(-3, 1, 60)]
    if numbers.maybe(0.8):
        draft.spec["solver"]["rtol"] = 1e-9


def add_schedules(draft):
    """Give some of the levers a schedule. The rest are left for events."""
    for name in list(draft.levers):
        if not draft.shape.maybe({"contact": 0.5, "season": 0.4, "R0": 0.5}.get(name, 0.2)):
            continue
        draft.levers.remove(name)
        if name == "season" and draft.shape.maybe(0.35):
            _define_season(draft)
            continue
        schedule = _from_file(draft, name) if draft.shape.maybe(0.3) else _listed(draft, name)
        if draft.shape.maybe(0.3):
            schedule["between"] = "linear"
        draft.spec["schedule"][name] = schedule


def _define_season(draft):
    draft.forget("season")
    low, start = draft.factor(), draft.named("day", draft.time)
    draft.spec["define"]["season"] = draft.shape.pick(
        f"where(t >= {start} and t < {start} + {draft.named('lag', draft.duration)}, {low}, 1)",
        f"where(t < {start}, 1, {low})",
        f"where(mod(t, 7) < 5, 1, {low})",
        f"{low} + 0.2*cos(t/5)",
    )


def _listed(draft, name):
    shape = draft.shape
    count = shape.randint(1, 4)
    plain = shape.maybe(0.4) or isinstance(draft.draws[name](), dict)
    if shape.maybe(0.5):
        times = sorted(draft.time() for _ in range(count))
        if plain and name in ("contact", "season") and shape.maybe(0.5):
            draft.forget(name)
            times[0] = min(times[0], 0)
        times = [draft.written(time) for time in times]
    else:
        times = _computed_times(draft, count)
    values = [draft.draws[name]() if plain else _value(draft, name) for _ in times]
    return {"times": times, "values": values}


def _computed_times(draft, count):
    """Return times that are sums of names. They never fall, whatever values those take."""
    if "origin" in draft.spec["time"] and draft.shape.maybe(0.4):
        times = [f"2020-03-01 + {draft.named('lag', draft.duration)}"]
    else:
        times = [draft.named("day", draft.time)]
    while len(times) < count:
        times.append(f"{times[-1]} + {draft.named('lag', draft.duration)}")
    return times


def _value(draft, name):
    """Return one of a schedule's values: a number, or one that reads other names."""
    kind = draft.shape.weighted({"number": 2, "own": 2, "follows": 4})
    if kind == "number":
        return draft.draws[name]()
    if kind == "own":
        return f"{draft.factor()}*{name}"
    return f"{draft.named('value', draft.draws[name])}*{_changing_factor(draft, name)}"


def _changing_factor(draft, name):
    """Return an expression near 1 that changes, or that only looks as if it did."""
    everyone = draft.total("people")
    options = ["level", "(1 + t/100)", f"{draft.total('S')}/{everyone}"]
    if name != "season":
        options += ["season", "season"]
    if name != "R0":
        draft.spec["define"]["caution"] = (
            f"1 - 0.5*{draft.total('R')}/({everyone} + {draft.total('R')})"
        )
        options.append("caution")
    factor = draft.shape.choice(options)
    if factor == "level" and "level" not in draft.draws:
        draft.parameter("level", lambda: draft.numbers.between(0.7, 1.2), "constants")
        draft.levers += ["level", "level"]
    return factor


def _from_file(draft, name):
    """Return a schedule from a file. With labels, each has rows at times of its own."""
    numbers, origin = draft.numbers, draft.spec["time"].get("origin")
    by_age = isinstance(draft.draws[name](), dict)
    count, rows = draft.shape.randint(2, 3), []
    days = sorted({int(time) for time in draft.moments} | {2, 9})
    for k, label in enumerate(draft.strata["age"] if by_age else [None]):
        for day in numbers.sample(days, count):
            value = draft.draws[name]()
            time = origin + datetime.timedelta(days=day) if origin else day
            rows.append([time, label, value["values"][k]] if by_age else [time, value])
    if not by_age and numbers.maybe(0.2):
        rows.append([origin + datetime.timedelta(days=70) if origin else 70, "NA"])
    header = ["when", "age", "value"] if by_age else ["when", "value"]
    entry = {"file": draft.file(f"{name}.csv", [header, *rows]), "time": "when", "column": "value"}
    return entry | ({"by": {"age": "age"}} if by_age else {})
