"""Finds the rows of data that the model cannot produce: positive ones, where the model is 0.

For example, the data have I = 3 at t = 0, but the epidemic is seeded in E. Under any noise but the
normal, such a row has zero likelihood. The noise models raise a prediction of 0 to a tiny floor, so
the row would get a huge loss, and an estimated dispersion or sd would grow to explain it.

A *series* is a fitted column of data, with a *row* for each time. The *unit box* is the space of
the free values, each rescaled to [0, 1] between its bounds. A *probe* is a point of the box at
which the model is solved.
"""

from collections.abc import Callable, Iterator

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.fit.estimate.search import BoxPoints
from epijax.jobs.fit.fitting import Fitting, RowFlags
from epijax.jobs.fit.problem import PaddedSeries, Trajectories
from epijax.status import Status

_FIRST_PROBES = 16  # As many points as are solved together in one block.
_MORE_PROBES = 64
# A prediction below this fraction of a neighbouring row's counts as 0. The solver locates a switch
# in the model only to a tolerance, so a little can leak into a row that should be empty.
_LEAK = 1e-7
# A count over a period is a difference of a cumulative trajectory. This is its rounding error,
# relative to that trajectory.
_ROUNDING = 1e-14


def rows_always_zero(
    fitting: Fitting, solve: Callable[[BoxPoints], Arrays], starts: BoxPoints
) -> RowFlags:
    """Return the positive rows at which the model is 0 whatever the free values.

    The model is solved at some of the optimiser's `starts`, which nearly always shows that there is
    no such row. A row that is 0 at all of them is then probed all over the box and on each of its
    faces. If no probe can be solved, no row is flagged.

    Args:
        solve: Gives the status and the trajectories at each of some points of the unit box.
    """
    suspects, any_solved = _rows_needing_positive_model(fitting), False
    for points in _probes(fitting, starts):
        if not any(flags.any() for flags in suspects):
            break
        results = solve(points)
        solved, trajectories = results["status"] == Status.OK, fitting.trajectories_in(results)
        suspects = tuple(
            flags & _is_zero(series, trajectories)[: len(flags), ..., solved].all(axis=-1)
            for flags, series in zip(suspects, fitting.series, strict=True)
        )
        any_solved |= bool(solved.any())
    return tuple(flags & any_solved for flags in suspects)


def rows_zero_at(fitting: Fitting, trajectories: Trajectories) -> RowFlags:
    """Return the positive rows at which the model is 0, given the trajectories of one point."""
    return tuple(
        flags & _is_zero(series, trajectories)[: len(flags), ..., 0]
        for flags, series in zip(_rows_needing_positive_model(fitting), fitting.series, strict=True)
    )


def _rows_needing_positive_model(fitting: Fitting) -> RowFlags:
    """Flag the positive rows of each series whose noise needs a positive prediction."""
    return tuple(
        (series.values > 0) & series.noise.needs_positive_prediction for series in fitting.observed
    )


def _probes(fitting: Fitting, starts: BoxPoints) -> Iterator[BoxPoints]:
    """Yield the first few starts; then points all over the box, on each face and at two corners."""
    yield starts[:_FIRST_PROBES]
    size = starts.shape[1]
    inside = fitting.box.starts(_MORE_PROBES, 0, {})
    faces = [np.where(np.eye(size), end, inside[0]) for end in (0, 1)]
    yield np.vstack([inside, *faces, np.zeros(size), np.ones(size)])


def _is_zero(series: PaddedSeries, trajectories: Trajectories) -> np.ndarray:
    """Flag the predictions that are <= 0 within numerical error, by (time, *strata, point)."""
    predictions = series.predictions(trajectories)
    sizes = np.nan_to_num(abs(predictions), posinf=0)
    sizes = np.concatenate([sizes[:1], sizes, sizes[-1:]])
    larger_neighbour = np.maximum(sizes[:-2], sizes[2:])
    trajectory = abs(trajectories[series.output.name][series.until])
    return predictions <= _LEAK * larger_neighbour + _ROUNDING * trajectory
