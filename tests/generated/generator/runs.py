"""Scenarios and grids: the runs of a spec."""

from tests.generated.unread import names_read


def add_scenarios(draft):
    """Add a scenario that sets or scales a few names, beside one that changes nothing."""
    shape, spec = draft.shape, draft.spec
    if not shape.maybe(0.4):
        return
    scheduled = [name for name in spec["schedule"] if not name.startswith("day")]
    names = _in_use(draft) + 4 * scheduled + ["gamma"] * 3
    if "beta" in spec["parameters"]:
        names += ["beta"] * 4
    entries = {name: _entry(draft, name) for name in shape.sample(names, shape.randint(1, 3))}
    if shape.maybe(0.2):
        entries["initial"] = {"I": shape.pick("I/2", "seed_I*people/4")}
    spec["scenarios"].update(baseline={}, other=entries)
    if draft.calibrated and "beta" not in entries and shape.maybe(0.5):
        spec["parameters"]["beta"]["scenario"] = shape.pick("baseline", "baseline", "other")


def _entry(draft, name):
    is_rate = name in ("beta", "gamma", "contact", "season", "R0", "nu", "imports", "level")
    if is_rate and draft.shape.maybe(0.65):
        return f"{draft.factor()}*{name}"
    return draft.draws[name]()


def add_grid(draft):
    """Sweep a name. A second strain is most often on at only one end of the grid."""
    shape = draft.shape
    if "arrived" in draft.draws and shape.maybe(0.7):
        draft.spec["grid"]["arrived"] = draft.numbers.pick([0, 10], [10, 0])
    elif not draft.strata and shape.maybe(0.1):
        draft.spec["initial"]["I"] = 10
        draft.spec["grid"]["initial"] = {"I": [0, draft.numbers.between(1, 100)]}
    elif shape.maybe(0.2 if draft.spec["scenarios"] else 0.45):
        name = shape.choice(_in_use(draft))
        values = {draft.draws[name]() for _ in range(2)}
        while len(values) < 2:
            values.add(draft.draws[name]())
        draft.spec["grid"][name] = draft.numbers.sample(sorted(values), 2)


def _in_use(draft):
    read = names_read(draft.spec)
    return [name for name in draft.sweepable if name in read]
