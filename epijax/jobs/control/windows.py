"""Moves the windows of time within each of which a limit is held by its peak.

If constant controls move a jump in the model, such as the start of a lockdown, a limit binds on a
corner that falls between any fixed times. The span is then cut into *windows*, and the limit's
exact peak in each window is one constraint. A peak is smooth in the controls unless two humps in
one window are equally high, as they often are at an optimum. A descent stalls on that kink, so
`lagrangian.py` then has the windows that bind halved.

Positions in time are counted here in even widths: the span divided by the number of windows.
"""

from typing import NamedTuple

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.control.constraints import Constraints


class WindowState(NamedTuple):
    """The part of some searches' state that depends on the windows. The searches come first.

    Attributes:
        window_shifts: Window k starts at the position k + shift.
        multipliers: The Lagrange multiplier of each constraint.
        excess: How far each constraint is over its bound, as a share of that.
    """

    window_shifts: np.ndarray
    multipliers: np.ndarray
    excess: np.ndarray


def halve_binding(
    constraints: Constraints,
    state: WindowState,
    *,
    stalled: np.ndarray,
    peak_times: Arrays,
    stop: float,
) -> WindowState:
    """Return `state` with new windows for the searches that have `stalled`.

    Each multiplier goes to the new window that holds its peak. Each new window takes the excess of
    the old one in which it starts.

    Args:
        peak_times: The time of each window's peak, by the name of its output.
        stop: The end of the span.
    """
    new = WindowState(*(array.copy() for array in state))
    multipliers, excesses = constraints.by_key(new.multipliers), constraints.by_key(new.excess)
    limits = [limit for limit in constraints.limits if limit.windows]
    keys, count = [limit.key("constraint") for limit in limits], constraints.windows

    def largest_by_window(arrays: Arrays, row: int) -> np.ndarray:
        return np.hstack([arrays[key][row].reshape(count, -1) for key in keys]).max(axis=1)

    for row in np.flatnonzero(stalled).tolist():
        weights, heights = largest_by_window(multipliers, row), largest_by_window(excesses, row)
        if not np.isfinite([weights, heights]).all():
            continue
        old_starts = np.arange(count) + state.window_shifts[row]
        old_ends = np.append(old_starts[1:], count)
        starts = _halved_starts(old_starts, weights > 0, heights)
        new.window_shifts[row] = starts - np.arange(count)
        old_window_at_start = np.searchsorted(old_starts, starts, side="right") - 1
        for limit, key in zip(limits, keys, strict=True):
            times = np.stack([peak_times[name][row] for name in limit.window_keys("peak_time")])
            # A peak on the end of its window belongs to that window.
            positions = np.minimum(times.T * count / stop, old_ends - 1e-9).T
            windows = np.maximum(np.searchsorted(starts, positions, side="right") - 1, 0)
            moved = np.zeros_like(multipliers[key][row])
            labels = np.indices(moved.shape)[1:]
            np.add.at(moved, (windows, *labels), multipliers[key][row])
            multipliers[key][row] = moved
            excesses[key][row] = excesses[key][row][old_window_at_start]
    return new


def _halved_starts(starts: np.ndarray, binds: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return the windows' new starts, of which there are as many as before.

    The windows that bind are halved, the widest first. For each, two neighbours that do not bind
    are joined, those with the lowest peaks (`heights`) first.
    """
    widths = np.diff(starts, append=len(starts))
    joinable = 1 + np.flatnonzero(~binds[:-1] & ~binds[1:])
    joined_heights = np.maximum(heights[joinable - 1], heights[joinable])
    joined = joinable[np.argsort(joined_heights, kind="stable")]
    halved = np.flatnonzero(binds)[np.argsort(-widths[binds], kind="stable")][: len(joined)]
    kept = np.delete(starts, joined[: len(halved)])
    return np.sort(np.append(kept, (starts + widths / 2)[halved]))
