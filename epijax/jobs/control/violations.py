"""How well the limits are met: for the store, and in words."""

from collections.abc import Sequence

import numpy as np

from epijax.engine.job import Arrays, Runs, Variable
from epijax.jobs.control.constraints import Constraints
from epijax.jobs.control.descents import DescentRunner
from epijax.jobs.control.limits import Limit
from epijax.jobs.control.problem import StartKind

_FLOOR = 1e-3


def with_floors(solve: DescentRunner, runs: Runs, constraints: Constraints) -> Runs:
    """The runs with the least that each bound counts as, so that an excess is a share of something.

    It is a small part of the sides' sizes, as they are without control and at half of it; or for a
    bound of 0, all of the value's size.
    """
    limits, shapes = constraints.limits, constraints.shapes
    keys, count = [limit.key("floor") for limit in limits], runs.count
    ones = {key: np.ones((count, *shape)) for key, shape in zip(keys, shapes, strict=True)}
    both = solve(
        Runs(count, {**runs.values, **ones}).take(np.tile(np.arange(count), 2)),
        0.5,
        [f"last {side.name}" for limit in limits for side in limit.sides],
        start=np.repeat([StartKind.GIVEN, StartKind.UNCONTROLLED], count),
        slopes=False,
    )
    floors = {}
    for key, limit, shape in zip(keys, limits, shapes, strict=True):
        sides = [both[f"last {side.name}"].reshape(2, count, -1, *shape) for side in limit.sides]
        value, bound = (np.nan_to_num(abs(side), posinf=0).max(axis=(0, 2)) for side in sides)
        value = np.where(value > 0, value, np.where(bound > 0, bound, 1))
        floors[key] = np.where(bound > 0, _FLOOR * np.minimum(value, bound), value)
    return Runs(count, {**runs.values, **floors})


def variables(limits: Sequence[Limit]) -> dict[str, Variable]:
    found = {"violation": Variable("largest relative violation of a limit")} if limits else {}
    for limit in limits:
        found[f"{limit.entry}_violation"] = Variable(f"relative violation of {limit.text}")
        for name, _, side in limit.sides:
            found[name] = Variable(side.text, ("time",) * limit.always + side.axes)
    return found


def violations(limits: Sequence[Limit], excesses: Arrays) -> Arrays:
    found: Arrays = {}
    for limit in limits:
        for part in ("load", "peak")[: 1 + limit.always]:
            excess = excesses[limit.key(part)]
            for name in ("violation", f"{limit.entry}_violation"):
                worst = excess.reshape(len(excess), -1).max(axis=1)
                found[name] = np.maximum(found.get(name, 0), worst)
    return found


def explanation(limits: Sequence[Limit], chunks: Sequence[dict[str, float]]) -> str:
    """Each of the `chunks` has the largest violation of the entries that failed in it."""
    worst = {name: max(own.get(name, 0) for own in chunks) for chunk in chunks for name in chunk}
    entries = {f"{limit.entry}_violation": limit for limit in limits}
    failures = [
        f"{'' if limit.always else 'finally '}{limit.text} is missed by up to "
        f"{float(f'{100 * worst[name]:.3g}'):g}%"
        for name, limit in entries.items()
        if name in worst
    ]
    return (
        "no control was found that meets the limits"
        + (f": at the closest, {' and '.join(failures)}" if failures else "")
        + f". See {', '.join(entries)} for each run, and widen the bounds, the budget or the limit"
    )
