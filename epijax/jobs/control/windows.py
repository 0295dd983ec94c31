"""The windows of time within each of which a limit is held by its peak.

A peak is smooth in the controls unless two humps in one window are equally high, as they often are
at an optimum. A descent stalls on that corner, so the windows that bind are then halved.
"""

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.control.constraints import Constraints


def halve_binding(constraints: Constraints, state: Arrays, found: Arrays, stop: float) -> Arrays:
    """Return new `shifts`, `multipliers` and `excess` for a search, for the runs that `stalled`.

    Each multiplier goes to the window that holds its peak, whose time is among the outputs `found`.

    Args:
        state: Its `shifts` say how far each window starts from its even place, in even widths.
    """
    new = {key: state[key].copy() for key in ("shifts", "multipliers", "excess")}
    multipliers, excesses = (constraints.split(new[key]) for key in ("multipliers", "excess"))
    limits = [limit for limit in constraints.limits if limit.windows]
    keys, even = [limit.key("load") for limit in limits], np.arange(limits[0].windows)
    for run in np.flatnonzero(state["stalled"]):
        weights, heights = (
            np.hstack([views[key][run].reshape(len(even), -1) for key in keys]).max(axis=1)
            for views in (multipliers, excesses)
        )
        if not np.isfinite([weights, heights]).all():
            continue
        old = even + state["shifts"][run]
        starts = _halved(old, weights > 0, heights)
        new["shifts"][run] = starts - even
        for limit, key in zip(limits, keys, strict=True):
            times = np.stack(
                [found[f"last {name}"][run] for name in limit.window_keys("peak_time")]
            )
            # A peak on the end of its window belongs to that window.
            places = np.minimum(times.T * len(even) / stop, np.append(old[1:], len(even)) - 1e-9).T
            windows = np.maximum(np.searchsorted(starts, places, side="right") - 1, 0)
            moved = np.zeros_like(multipliers[key][run])
            np.add.at(moved, (windows, *np.indices(moved.shape)[1:]), multipliers[key][run])
            multipliers[key][run] = moved
            excesses[key][run] = excesses[key][run][np.searchsorted(old, starts, side="right") - 1]
    return new


def _halved(starts: np.ndarray, binds: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return as many starts: the widest windows that bind are halved, and the lowest are joined."""
    widths = np.diff(starts, append=len(starts))
    joinable = 1 + np.flatnonzero(~binds[:-1] & ~binds[1:])
    joined = joinable[
        np.argsort(np.maximum(heights[joinable - 1], heights[joinable]), kind="stable")
    ]
    halved = np.flatnonzero(binds)[np.argsort(-widths[binds], kind="stable")][: len(joined)]
    kept = np.delete(starts, joined[: len(halved)])
    return np.sort(np.append(kept, (starts + widths / 2)[halved]))
