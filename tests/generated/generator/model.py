"""The model: strata, a population, an infection and other flows."""

import itertools

from tests.generated.generator import arrays

_AGES = [["0-19", "20+"], ["0-19", "20-59", "60+"], ["0-9", "10-19", "20-39", "40-59", "60+"]]
_DIVISIONS = {"{}/N": 4, "{}*N**(-1)": 2, "{}*(1/N)": 1, "{}*per_head": 1}
_GUARDED_DIVISIONS = {"where(N > 0, {}/N, 0)": 2, "{}/max(N, 1)": 1}


def add_strata(draft):
    count = draft.shape.weighted({0: 5, 1: 4, 2: 1})
    if count:
        draft.strata["age"] = draft.shape.choice(_AGES if count == 1 else _AGES[:2])
    if count == 2:
        draft.strata["town"] = ["north", "south"]


def add_population(draft):
    """Add compartments with seeds in any stage, and choose how to spell a division by N."""
    shape, numbers, spec = draft.shape, draft.numbers, draft.spec
    has_empty_groups = bool(draft.strata) and shape.maybe(0.4)
    spec["parameters"]["people"] = arrays.population(draft, has_empty_groups)
    infected = ["E"] * shape.maybe(0.45) + ["I"] + ["B"] * shape.maybe(0.25)
    spec["model"].update(infected=infected, infections=[], flows=[])

    def seed():
        return numbers.pick(0, numbers.magnitude(1e-4, 0.1), numbers.magnitude(1e-3, 0.1))

    spec["initial"]["S"] = "people - " + " - ".join([*infected, "R"])
    for name in infected:
        by = list(draft.strata)[: shape.pick(0, 1)]
        draw = seed if by or name != "I" else lambda: numbers.magnitude(1e-4, 0.1)
        draft.parameter(f"seed_{name}", lambda by=by, draw=draw: draft.array(by, draw), "constants")
        spec["initial"][name] = f"seed_{name}*people"
    draft.parameter("cover", lambda: numbers.pick(0, 0.125, numbers.between(0.1, 0.4)), "constants")
    spec["constants"]["covered"] = "cover*people"
    spec["initial"]["R"] = shape.pick("0*people", "cover*people", "covered")

    if shape.maybe(0.55):
        spec["define"]["N"] = " + ".join(spec["initial"])
    else:
        spec["parameters"]["N"] = shape.pick("people", " + ".join(spec["initial"]))
        draft.read_once.add("cover")
    spelling = shape.weighted(_GUARDED_DIVISIONS if has_empty_groups else _DIVISIONS)
    spec["define"]["per_head"] = "1/N"
    draft.per_person = spelling.format


def add_infection(draft):
    """Add the course of the infection, with `contact` and `season` as levers on its rate."""
    shape, numbers, spec = draft.shape, draft.numbers, draft.spec
    infected, flows = spec["model"]["infected"], spec["model"]["flows"]
    draft.parameter("gamma", lambda: numbers.between(0.1, 0.3))
    draft.parameter("R0", lambda: numbers.between(1.3, 3))
    draft.parameter("beta", lambda: numbers.between(0.2, 0.7))
    for name in ("season", "contact"):
        table = shape.pick("parameters", "constants")
        draft.parameter(name, lambda: numbers.pick(1, numbers.between(0.4, 1.2)), table)
    draft.levers += ["season", "contact"]
    if draft.strata:
        spec["parameters"]["C"] = arrays.contacts(draft)

    def force(rate, source):
        share = draft.per_person(source)
        if shape.maybe(0.3):
            spec["define"][f"share_{source}"], share = share, f"share_{source}"
        return f"{rate}*(C @ ({share}))" if draft.strata else f"{rate}*{share}"

    first = infected[0]
    main = force("beta*contact*season", "I")
    if first == "E":
        flows.append(f"E -> I: {draft.parameter('sigma', lambda: numbers.between(0.2, 0.5))}*E")
        if shape.maybe(0.4):  # A second route, so that R0 is not in proportion to beta.
            main += " + " + force(draft.named("early", lambda: numbers.between(0.005, 0.02)), "E")
    if shape.maybe(0.12):
        main += " + " + draft.named("outside", lambda: numbers.pick(0, 1e-4, 2e-3))
    spec["define"]["incidence"] = f"({main})*S"
    spec["model"]["infections"].append(f"S -> {first}: {shape.pick('incidence', f'({main})*S')}")
    flows.append("I -> R: gamma*I")
    if "B" in infected:
        draft.parameter("arrived", lambda: numbers.pick(0, 10), "constants")
        draft.parameter("beta_B", lambda: numbers.pick(0.01, numbers.between(0.1, 0.9)))
        rate = shape.pick("where(arrived >= 10, beta_B, 0)", "beta_B*arrived/10")
        spec["model"]["infections"].append(f"S -> B: {force(rate, 'B')}*S")
        flows.append("B -> R: B/5")


def add_other_flows(draft):
    for probability, add in [
        (0.25, _waning),
        (0.25, _vaccination),
        (0.15, _births),
        (0.25, _imports),
        (0.25, _deaths),
        (0.15, _stock),
        (0.35, _moves),
    ]:
        if draft.shape.maybe(probability):
            add(draft, draft.spec["model"]["flows"])


def _waning(draft, flows):
    flows.append(
        f"R -> S: {draft.parameter('waning', lambda: draft.numbers.between(0.02, 0.05))}*R"
    )


def _vaccination(draft, flows):
    by = list(draft.strata)[: draft.shape.pick(0, 1, 1)]
    numbers = draft.numbers
    draft.parameter(
        "nu", lambda: draft.array(by, lambda: numbers.pick(0, numbers.between(0.002, 0.015)))
    )
    flows.append("S -> R: nu*S")
    draft.levers.append("nu")


def _births(draft, flows):
    draft.parameter("mu", lambda: draft.numbers.between(0.01, 0.02))
    flows += ["-> S: mu*N", *(f"{name} ->: mu*{name}" for name in draft.compartments)]


def _imports(draft, flows):
    draft.parameter("imports", lambda: draft.numbers.pick(0, draft.numbers.between(0.1, 3)))
    target = draft.shape.choice(draft.spec["model"]["infected"])
    share = f"people/{draft.total('people')}"
    flows.append(
        draft.shape.pick(
            f"-> {target}: imports*{share}",
            f"S -> {target}: imports*{draft.per_person('S')}",
            f"S -> {target}: imports*{share}/100",
        )
    )
    draft.levers.append("imports")


def _deaths(draft, flows):
    draft.spec["initial"]["D"] = 0
    flows.append(f"I -> D: {draft.parameter('fatal', lambda: draft.numbers.between(0, 0.05))}*I")
    if draft.strata:
        draft.spec["model"].setdefault("by", {})["D"] = list(draft.strata)[1:]


def _stock(draft, flows):
    """Add a stock that events deliver, and that is used up at a fixed rate."""
    draft.spec["initial"].update(V=0, U=0)
    draft.parameter("delivery", lambda: draft.numbers.magnitude(10, 1e10), "constants")
    draft.parameter("lasts", lambda: draft.numbers.between(1.01, 9.99), "constants")
    draft.read_once |= {"delivery", "lasts"}
    draft.spec["parameters"]["use"] = "delivery/lasts"
    flows.append(draft.shape.pick("V -> U: where(V > 0, use, 0)", "V -> U: use*(V > 0)"))
    if draft.strata:
        draft.spec["model"].setdefault("by", {}).update(V=[], U=[])


def _moves(draft, flows):
    """Add travel between the labels of the last stratum, where N follows the people."""
    if draft.strata and "N" in draft.spec["define"]:
        along = list(draft.strata)[-1]
        rates = draft.array([along, along], lambda: draft.numbers.between(0.002, 0.02))
        for row, column in itertools.product(range(len(rates["values"])), repeat=2):
            rates["values"][row][column] *= row != column
        draft.spec["parameters"]["travel"] = rates
        moving = [name for name in draft.compartments if name not in "DVU"]
        draft.spec["model"]["moves"] = [{"along": along, "rate": "travel", "compartments": moving}]


def add_r0_as_input(draft):
    """Make beta a number, a computed value, a definition, or whatever gives R0."""
    spec = draft.spec
    way = draft.shape.weighted({"number": 4, "computed": 2, "defined": 1, "calibrated": 4})
    if way == "number":
        draft.levers += ["beta", "gamma"]
    else:
        draft.sweepable.remove("beta")
    if way == "computed":
        spec["parameters"]["beta"] = "R0*gamma"
        draft.levers.append("beta")
    elif way == "defined":
        del spec["parameters"]["beta"]
        spec["define"]["beta"] = "R0*gamma"
        draft.levers += ["R0", "gamma"]
    elif way == "calibrated":
        draft.calibrated = True
        at = draft.shape.pick({}, {}, {"at": "start"}, {"at": "rest"})
        spec["parameters"]["beta"] = {"r0": draft.shape.pick("R0", "R0", "1.25*R0"), **at}
        draft.levers += ["gamma"]
        if "beta_B" in draft.draws and draft.shape.maybe(0.5):
            return  # With a strong second strain, no beta may give the R0 that is asked for.
        draft.levers += ["R0"]
        if "beta_B" in draft.draws:
            draft.parameter("beta_B", lambda: draft.numbers.between(0.005, 0.02), sweepable=False)
