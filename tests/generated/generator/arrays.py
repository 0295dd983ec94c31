"""Populations and contact matrices, written in the spec or in files."""

import itertools

_LOWER_LIMITS = [0, 5, 10, 20, 40, 60, 80, 100]


def population(draft, has_empty_groups):
    """Return the entry for a population with every stratum. At least one group has people."""
    numbers, by = draft.numbers, list(draft.strata)
    groups = list(itertools.product(*draft.strata.values()))
    sizes = {group: round(numbers.magnitude(2e3, 1e6)) for group in groups}
    if has_empty_groups and numbers.maybe(0.7):
        sizes[numbers.choice(groups)] = 0
    layout = draft.shape.pick("listed", "long", "bands", "bands") if by else "listed"
    if layout == "listed":
        return draft.array(by, iter(sizes.values()).__next__)
    if layout == "bands" and len(by) == 1:
        return _in_finer_bands(draft, sizes)
    rows = [[*group, size] for group, size in sizes.items()]
    numbers.shuffle(rows)
    file = draft.file("people.csv", [[*by, "people"], *rows])
    return {"by": by, "file": file, "labels": by, "value": "people"}


def _in_finer_bands(draft, sizes):
    """Return a population by age from a file of narrower bands, and perhaps by sex."""
    numbers = draft.numbers
    limits = {int(age.rstrip("+").partition("-")[0]): size for (age,), size in sizes.items()}
    style = numbers.pick("plus", "plus", "over", "lower limits")
    labels = [f"{low}-{high - 1}" for low, high in itertools.pairwise(_LOWER_LIMITS)]
    labels.append("over100" if style == "over" else "100+")
    column = "lower.age.limit" if style == "lower limits" else "age"
    sexes = numbers.pick(["all"], ["F", "M"])
    rows = [
        [low if style == "lower limits" else label, sex, round(size * numbers.between(0.1, 0.3))]
        for low, label in zip(_LOWER_LIMITS, labels, strict=True)
        for size in [limits[max(limit for limit in limits if limit <= low)]]
        for sex in sexes
    ]
    file = draft.file("people.csv", [[column, "sex", "people"], *rows])
    entry = {"by": "age", "file": file, "labels": [column], "value": "people"}
    return entry | {"where": {"sex": sexes}, "combine": "sum"}


def contacts(draft):
    """Return the entry for a matrix by age that is not symmetric. Its rows add up to about 1."""
    ages = draft.strata["age"]
    entry = draft.array(
        ["age", "age"], lambda: draft.numbers.between(0.2 / len(ages), 2 / len(ages))
    )
    if draft.shape.maybe(0.5):
        return entry
    rows = [[age, *row] for age, row in zip(ages, entry.pop("values"), strict=True)]
    draft.numbers.shuffle(rows)
    entry["file"] = draft.file("contacts.csv", [["", *ages], *rows])
    return entry | draft.numbers.pick({}, {"transpose": True})
