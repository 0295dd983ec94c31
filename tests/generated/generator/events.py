"""Events: a way of timing each, crossed with something that it does."""


def add_events(draft):
    events = draft.spec["event"]
    for name in ["first", "second", "third"][: draft.shape.weighted({0: 2, 1: 3, 2: 3, 3: 2})]:
        events[name] = draft.shape.weighted(_TIMINGS)(draft) | _action(draft)
    if "V" in draft.compartments:
        timing = draft.shape.pick(_at_one_time, _at_listed_times, _every)(draft)
        events["deliver"] = timing | {"move": ["-> V: delivery"]}
    if draft.shape.maybe(0.3):
        _add_moved_time(draft)
    for event in events.values():
        if draft.shape.maybe(0.15):
            event["once"] = True
    order = list(events)
    draft.shape.shuffle(order)
    draft.spec["event"] = {name: events[name] for name in order}


def _at_one_time(draft):
    return {"at": draft.shape.pick(draft.written(draft.time()), draft.named("day", draft.time))}


def _at_listed_times(draft):
    times = [draft.written(draft.time()) for _ in range(draft.shape.randint(2, 4))]
    if draft.shape.maybe(0.4):
        day = draft.named("day", draft.time)
        times[:2] = day, f"{day} + {draft.named('lag', draft.duration)}"
    return {"at": times}


def _period(draft):
    return draft.numbers.pick(5, 7, 7.5, draft.stop / 4, draft.stop / 2, draft.stop)


def _every(draft):
    at = {"every": draft.shape.pick(_period(draft), draft.named("gap", lambda: _period(draft)))}
    first, last = sorted([draft.time(), draft.time()])
    if draft.shape.maybe(0.6):
        at["from"] = draft.written(first)
    if draft.shape.maybe(0.3):
        at["to"] = draft.written(max(last, 0))
    return {"at": at}


def _at_a_scheduled_time(draft):
    """A time that jumps at the edges of a schedule, or moves along a linear one."""
    day = draft.named("day", draft.time)
    linear = draft.shape.maybe(0.3)
    times = sorted(draft.time() for _ in range(2))
    values = [draft.time() + linear * draft.numbers.between(0.011, 0.019) for _ in times]
    draft.spec["schedule"][day] = {"times": times, "values": values}
    if linear:
        draft.spec["schedule"][day]["between"] = "linear"
    return {"at": day}


def _at_a_sliding_time(draft):
    day = draft.named("day", lambda: draft.numbers.between(1, draft.stop) + 2**-9)
    draft.spec["define"]["immune"] = f"{draft.total('R')}/{draft.total('people')}"
    return {"at": draft.shape.pick(f"{day} + t/4", f"{day} - 10*immune")}


def _when_the_state_crosses(draft):
    limit = draft.named("limit", lambda: draft.numbers.magnitude(2e-3, 0.2) * 1.001)
    ill, everyone = draft.total("I"), draft.total("people")
    conditions = [
        f"{ill} > {limit}*{everyone}",
        f"{ill}/{everyone} >= {limit}",
        f"{ill} < {limit}*{everyone}",
        f"{draft.total('S')} < (1 - 2*{limit})*{everyone}",
        f"{draft.total('incidence')} > {limit}*{everyone}/5",
        f"{ill} > {limit}*{everyone} and t >= {draft.named('day', draft.time)}",
    ]
    if len(draft.strata) == 1:
        conditions.append(f"I['{draft.strata['age'][0]}'] > {limit}*{everyone}/4")
    return {"when": draft.shape.choice(conditions)}


def _when_the_time_comes(draft):
    day, lag = draft.named("day", draft.time), draft.named("lag", draft.duration)
    return {"when": draft.shape.pick(f"t >= {day}", f"t >= {day} and t < {day} + {lag}")}


def _when_a_lever_moves(draft):
    return {"when": draft.shape.pick("contact < 0.8137", "season*contact > 0.8137")}


_TIMINGS = {
    _at_one_time: 3,
    _at_listed_times: 4,
    _every: 3,
    _at_a_scheduled_time: 1,
    _at_a_sliding_time: 0.5,
    _when_the_state_crosses: 4,
    _when_the_time_comes: 1,
    _when_a_lever_moves: 1,
}


def _action(draft):
    """Return the keys `move` and `set`. The results depend on the order in which they act."""
    action = {}
    if draft.shape.maybe(0.55):
        action["move"] = [_move(draft) for _ in range(draft.shape.pick(1, 1, 2))]
    elif draft.shape.maybe(0.2):
        action["set"] = {"I": f"{draft.factor()}*I/2"}
    if draft.levers and draft.shape.maybe(0.6):
        name = draft.shape.choice(draft.levers + ["R0"] * 2 * ("R0" in draft.levers))
        value = draft.named("value", draft.draws[name])
        may_shrink = not (draft.calibrated and name in ("R0", "level", "season"))
        scaled = f"{draft.factor()}*{name}" if may_shrink else f"({value} + {name})/2"
        action.setdefault("set", {})[name] = draft.shape.pick(value, scaled)
    reads_cover = any("cover" in move for move in action.get("move", []))
    if reads_cover and "cover" not in draft.read_once and draft.shape.maybe(0.5):
        action.setdefault("set", {})["cover"] = "cover/2"  # [initial] may read it too.
    return action


def _move(draft):
    share = f"people/{draft.total('people')}"
    doses = draft.named("doses", lambda: draft.numbers.magnitude(10, 2e4))
    seeds = draft.named("seeds", lambda: draft.numbers.between(1, 50))
    moves = {
        "S -> R: cover*S": 4,
        f"S -> R: min({doses}*{share}, S/2)": 2,
        f"S -> R: {doses}*{share}": 1,
        f"I -> R: {draft.factor()}*I/2": 2,
        "R -> S: R/4": 1,
        f"-> I: {seeds}*{share}": 2,
    }
    return draft.shape.weighted(moves)


def _add_moved_time(draft):
    """Add an event whose time is set by itself or by another event."""
    shape, numbers, events = draft.shape, draft.numbers, draft.spec["event"]
    start = draft.parameter(
        "start", lambda: numbers.pick(1e9, draft.time(), draft.time()), "constants"
    )
    lag = draft.named("lag", draft.duration)
    kind = shape.weighted({"other": 4, "list": 1, "itself": 2, "period": 1, "from": 1})
    setting = {start: shape.pick(f"t + {lag}", f"t + {lag}", draft.named("day", draft.time))}
    at = start
    if kind == "list":
        at = [start, f"{start} + {draft.named('lag', draft.duration)}"]
    elif kind == "from":
        at = {"every": draft.named("gap", lambda: _period(draft)), "from": start}
    elif kind == "period":
        at = {"every": draft.named("gap", lambda: _period(draft))}
        setting = {at["every"]: draft.named("gap", lambda: _period(draft))}
    events["act"] = {"at": at} | _action(draft)
    if kind == "itself":
        gap = draft.named("gap", lambda: _period(draft))
        events["act"].setdefault("set", {})[start] = f"t + {gap}"
    else:
        timing = shape.pick(_when_the_state_crosses, _at_one_time, _at_listed_times)
        events["alarm"] = timing(draft) | {"set": setting}
