"""Finds the rows that the model cannot produce: positive ones, where the model is 0.

Under any noise but the normal such a row has no likelihood. The floor that the noise puts under the
model's value would give it a huge loss, and a free dispersion or sd would grow to explain it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.fit.estimate.search import Points
from epijax.jobs.fit.fitting import Fitting, Rows
from epijax.jobs.fit.problem import Levels, PaddedSeries
from epijax.spec.resolve.noise import ZERO_AT_ZERO
from epijax.status import Status

_FIRST_PROBES = 16  # One block.
_MORE_PROBES = 64
# A located switch is an instant long, which leaks a little of the rows beside it into an empty one.
_LEAK = 1e-7
_ROUNDING = 1e-14


def rows_always_zero(
    fitting: Fitting, evaluate: Callable[[Points], Arrays], starts: Points
) -> Rows:
    """Return the positive rows at which the model is 0 whatever the free values.

    They are probed at the `starts`, which nearly always shows that there is none. A row that is 0
    there is probed all over the box and on each of its faces as well.
    """
    rows, any_solved = _positive_rows(fitting), False
    for points in _probes(fitting, starts):
        if not any(own.any() for own in rows):
            break
        found = evaluate(points)
        solved, levels = found["status"] == Status.OK, fitting.levels(found)
        zeros = [_is_zero(series, levels)[..., solved] for series in fitting.series]
        pairs = zip(rows, zeros, strict=True)
        rows = tuple(own & zero[: len(own)].all(axis=-1) for own, zero in pairs)
        any_solved |= bool(solved.any())
    return tuple(own & any_solved for own in rows)


def rows_zero_at(fitting: Fitting, levels: Levels) -> Rows:
    """Return the positive rows at which the model is 0, given the levels of one point."""
    pairs = zip(_positive_rows(fitting), fitting.series, strict=True)
    return tuple(own & _is_zero(series, levels)[: len(own), ..., 0] for own, series in pairs)


def _positive_rows(fitting: Fitting) -> Rows:
    return tuple((own.values > 0) & (own.noise in ZERO_AT_ZERO) for own in fitting.observed)


def _probes(fitting: Fitting, starts: Points) -> Iterator[Points]:
    yield starts[:_FIRST_PROBES]
    inside, eye = fitting.box.starts(_MORE_PROBES, 0, {}), np.eye(starts.shape[1])
    faces = [np.where(eye, end, inside[0]) for end in (0, 1)]
    yield np.vstack([inside, *faces, 0 * eye[0], 1 + 0 * eye[0]])


def _is_zero(series: PaddedSeries, levels: Levels) -> np.ndarray:
    """Return, by (time, *strata, run), where the model is not above 0 by more than its error."""
    means = series.means(levels)
    sizes = np.nan_to_num(abs(means), posinf=0)
    sizes = np.concatenate([sizes[:1], sizes, sizes[-1:]])
    beside = np.maximum(sizes[:-2], sizes[2:])
    return means <= _LEAK * beside + _ROUNDING * abs(levels[series.output.name][series.until])
