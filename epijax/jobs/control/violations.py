"""Measures how well a control problem's limits are met, for the stored results and for messages.

A *limit* is an inequality such as `I <= capacity`, whose *value* is I and whose *bound* is the
capacity. Its *excess* is (I - capacity) / |capacity|. Its *violation* is the largest excess over
all times and strata, or 0 if the limit is met. An *entry* is one string in the user's `subject_to`
or `finally`, named like `limit_0`; the entry `a <= X <= b` holds two limits. A *run* is one set of
the model's values.
"""

from collections.abc import Sequence

import numpy as np

from epijax.engine.job import Arrays, Runs, Variable
from epijax.jobs.control.constraints import Constraints
from epijax.jobs.control.descents import DescentRunner, DescentSettings
from epijax.jobs.control.limits import Limit
from epijax.jobs.control.problem import StartKind

_LEAST_SCALE = 1e-3  # Relative to the largest size that a limit's smaller side reaches.


def with_minimum_scales(runner: DescentRunner, runs: Runs, constraints: Constraints) -> Runs:
    """Return `runs` with one more input for each limit: its minimum scale.

    An excess is divided by max(|bound|, minimum scale), so that a bound near 0 does not divide by
    0. The scale comes from the largest sizes that the two sides reach in two solves: one without
    control, and one with each control in the middle of its bounds. The minimum scale is
    `_LEAST_SCALE` times the smaller of the two sizes, or the value's whole size if the bound is
    always 0. `runner` makes the solves, and takes no step of descent.
    """
    limits, shapes = constraints.limits, constraints.shapes
    keys, count = [limit.key("minimum scale") for limit in limits], runs.count
    # The solves need some scale as an input, though the sizes do not depend on it.
    ones = {key: np.ones((count, *shape)) for key, shape in zip(keys, shapes, strict=True)}
    twice = Runs(count, {**runs.values, **ones}).take(np.tile(np.arange(count), 2))
    starts = np.repeat([StartKind.GIVEN, StartKind.UNCONTROLLED], count)
    solved = runner(  # `x` is each control's position between its bounds, from 0 to 1.
        twice,
        DescentSettings(x=0.5, start=starts, needs_gradient=False),
        outputs=[side.name for limit in limits for side in limit.side_outputs],
        points=False,
    )

    def largest_size(name: str, shape: tuple[int, ...]) -> np.ndarray:
        """Return the largest |output| over both solves and all times, as (runs, *strata)."""
        by_solve_run_time = solved.outputs[name].reshape(2, count, -1, *shape)
        return np.nan_to_num(abs(by_solve_run_time), posinf=0).max(axis=(0, 2))

    scales = {}
    for key, limit, shape in zip(keys, limits, shapes, strict=True):
        value, bound = (largest_size(side.name, shape) for side in limit.side_outputs)
        value = np.where(value > 0, value, np.where(bound > 0, bound, 1))
        scales[key] = np.where(bound > 0, _LEAST_SCALE * np.minimum(value, bound), value)
    return Runs(count, {**runs.values, **scales})


def variables_of_limits(limits: Sequence[Limit]) -> dict[str, Variable]:
    """Return the name, meaning and dimensions of each result that is stored about the limits.

    The results are the violations, and each limit's value and bound. Those two run along time for a
    limit that holds `always` (under `subject_to`), and not for one at the end (under `finally`).
    """
    variables = {"violation": Variable("largest relative violation of a limit")} if limits else {}
    for limit in limits:
        variables[f"{limit.entry}_violation"] = Variable(f"relative violation of {limit.text}")
        time = ("time",) if limit.always else ()
        for name, _, formula in limit.side_outputs:
            variables[name] = Variable(formula.text, time + formula.axes)
    return variables


def violations_of(constraints: Constraints, excess: np.ndarray) -> Arrays:
    """Return each run's violations: `ENTRY_violation` for each entry, and `violation` overall.

    `excess` has the shape (runs, constraints). Each limit has columns of the kind "constraint", for
    the times at which it is enforced. One that holds at all times also has columns of the kind
    "peak", for its maximum between those times.
    """
    excesses, violations = constraints.by_key(excess), Arrays()
    for limit in constraints.limits:
        for kind in ("constraint", "peak") if limit.always else ("constraint",):
            worst = excesses[limit.key(kind)].reshape(len(excess), -1).max(axis=1)
            for name in ("violation", f"{limit.entry}_violation"):
                violations[name] = np.maximum(violations.get(name, 0), worst)
    return violations


def explain_infeasible(limits: Sequence[Limit], failures: Sequence[dict[str, float]]) -> str:
    """Return the message for infeasible runs, which says what limits were missed and by how much.

    `failures` has one dict for each batch of runs that had infeasible ones. It gives the largest
    violation of each entry that was missed, like `{"limit_0_violation": 0.2}`.
    """
    entries = {f"{limit.entry}_violation": limit for limit in limits}
    missed = []
    for name, limit in entries.items():
        if violations := [failure[name] for failure in failures if name in failure]:
            percent = float(f"{100 * max(violations):.3g}")
            prefix = "" if limit.always else "finally "
            missed.append(f"{prefix}{limit.text} is missed by up to {percent:g}%")
    return (
        "no control was found that meets the limits"
        + (f": at the closest, {' and '.join(missed)}" if missed else "")
        + f". See {', '.join(entries)} for each run, and widen the bounds, the budget or the limit"
    )
