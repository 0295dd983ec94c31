"""Re-cuts the windows of time over which a control problem's limits are enforced.

A *limit* is an inequality that the solution must satisfy, such as I(t) <= capacity. Usually it is
enforced at fixed times. But if the optimiser chooses when a lockdown starts, I(t) peaks sharply at
that moment, between the fixed times. So the time span is split into *windows*, and the maximum of
I(t) in each window is constrained. Each such maximum is one *constraint* with its own Lagrange
multiplier (one for each age group, say, if I is stratified). A window *binds* if any of its
multipliers is above 0.

If I(t) has two equally high peaks in one window, as it often does at an optimum, the window's
maximum is not differentiable and the optimiser stalls. `lagrangian.py` then calls this file to
split binding windows in half, so that the two peaks may get a constraint each. The number of
windows is compiled in, so each split is paid for by merging two windows that do not bind.

A *search* is one minimisation from one starting point; many are handled at once, on axis 0. A
*position* is a time multiplied by (number of windows / end time), so that window k of an even split
runs from position k to k + 1.
"""

from typing import NamedTuple

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.control.constraints import Constraints


class WindowState(NamedTuple):
    """The arrays that change when the windows move, with one row for each search.

    Attributes:
        window_shifts: Shape (searches, windows). Window k starts at the position k + shift.
        multipliers: Shape (searches, constraints). The Lagrange multiplier of each constraint.
        excess: Shape (searches, constraints). The relative violation of each constraint, such as
            (maximum of I - capacity) / capacity. It is <= 0 where the constraint is met.
    """

    window_shifts: np.ndarray
    multipliers: np.ndarray
    excess: np.ndarray


def halve_binding_windows(
    constraints: Constraints,
    state: WindowState,
    *,
    stalled: np.ndarray,
    peak_times: Arrays,
    stop: float,
) -> WindowState:
    """Return a copy of `state` in which the stalled searches have binding windows split in half.

    Only as many windows are split as merges can pay for, which may be none (see `_halved_starts`).
    All the limits share one set of windows. The multipliers and excesses are then carried over: an
    old window's multiplier is added to the new window that contains its peak, and a new window
    inherits the excess of the old window in which it starts.

    Args:
        constraints: The layout of the axis of constraints: which entries belong to which limit.
        state: The searches' present windows, multipliers and excesses.
        stalled: Shape (searches,). True for the searches whose windows are to be re-cut.
        peak_times: The time at which each limit peaks in each window, as (searches, *strata), under
            the names that `limit.window_keys("peak_time")` lists.
        stop: The end time of the problem.
    """
    new = WindowState(*(array.copy() for array in state))
    # Views of shape (searches, windows, *strata), by limit. Writing to them fills in `new`.
    multipliers, excesses = constraints.by_key(new.multipliers), constraints.by_key(new.excess)
    limits = [limit for limit in constraints.limits if limit.windows]
    keys, count = [limit.key("constraint") for limit in limits], constraints.windows

    def largest_by_window(arrays: Arrays, row: int) -> np.ndarray:
        """Return, for the search in `row`, each window's maximum over all limits and strata.

        `arrays` is `multipliers` or `excesses`. The result has the shape (windows,).
        """
        return np.hstack([arrays[key][row].reshape(count, -1) for key in keys]).max(axis=1)

    for row in np.flatnonzero(stalled).tolist():
        top_multiplier, top_excess = (
            largest_by_window(multipliers, row),
            largest_by_window(excesses, row),
        )
        if not np.isfinite([top_multiplier, top_excess]).all():  # Nothing to rank the windows by.
            continue
        old_starts = np.arange(count) + state.window_shifts[row]
        old_ends = np.append(old_starts[1:], count)
        starts = _halved_starts(old_starts, top_multiplier > 0, top_excess)
        new.window_shifts[row] = starts - np.arange(count)
        old_window_at_start = np.searchsorted(old_starts, starts, side="right") - 1
        for limit, key in zip(limits, keys, strict=True):
            times = np.stack([peak_times[name][row] for name in limit.window_keys("peak_time")])
            # A peak on the end of its window belongs to that window.
            positions = np.minimum(times.T * count / stop, old_ends - 1e-9).T
            windows = np.maximum(np.searchsorted(starts, positions, side="right") - 1, 0)
            moved = np.zeros_like(multipliers[key][row])
            strata_indices = np.indices(moved.shape)[1:]
            np.add.at(moved, (windows, *strata_indices), multipliers[key][row])
            multipliers[key][row] = moved
            excesses[key][row] = excesses[key][row][old_window_at_start]
    return new


def _halved_starts(starts: np.ndarray, binds: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return the windows' start positions after splitting binding windows and merging others.

    Each split needs one merge of two neighbours that do not bind, so that the number of windows
    stays the same. The widest binding windows are split first, and the neighbours that are furthest
    from violation are merged first. Here window 0 is split, and windows 2 and 3 are merged:

    >>> binds, excess = np.array([True, False, False, False]), np.array([0, -0.1, -0.5, -0.9])
    >>> _halved_starts(np.arange(4.0), binds, excess).tolist()
    [0.0, 0.5, 1.0, 2.0]

    Args:
        starts: The position at which each window starts, in increasing order.
        binds: Whether each window binds.
        excess: The largest excess in each window.
    """
    widths = np.diff(starts, append=len(starts))
    # Deleting the start of window k merges it into window k - 1.
    mergeable = 1 + np.flatnonzero(~binds[:-1] & ~binds[1:])
    merged_excess = np.maximum(excess[mergeable - 1], excess[mergeable])
    merged = mergeable[np.argsort(merged_excess, kind="stable")]
    halved = np.flatnonzero(binds)[np.argsort(-widths[binds], kind="stable")][: len(merged)]
    kept = np.delete(starts, merged[: len(halved)])
    return np.sort(np.append(kept, (starts + widths / 2)[halved]))
