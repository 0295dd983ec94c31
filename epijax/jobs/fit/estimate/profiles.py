"""A fit's 95% confidence intervals from profile likelihoods.

The *profile* of a coordinate is the least loss with that coordinate held and all the others fitted
again. Its interval ends where the profile crosses the *threshold*: the critical number of standard
errors above the optimum. Each profile is traced by two *walks* from the optimum, one downwards and
one upwards. All walks take their next step together, so that their fits can be computed side by
side.

Points are in the unit box (`../box.py`), where each free value is rescaled to a *coordinate* with
the bounds 0 and 1. A *ridge* is a direction along which the loss is flat.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from epijax.jobs.fit.estimate.loss_scale import LossScale
from epijax.jobs.fit.estimate.search import NEGLIGIBLE_GAIN, Minimise, Optimum
from epijax.jobs.fit.estimate.uncertainty import RawIntervals
from epijax.status import Status

PROFILE_SIDE = 20
"""The most points of a profile on each side of the optimum."""

_MOST_TRIALS = 4 * PROFILE_SIDE  # Steps of one walk, counting those that are rejected.
_RISE = 0.2  # The rise that each step aims at, as a fraction of the threshold.
_LARGEST_RISE = 2.5 * _RISE  # A step that rises by more is rejected.
_WALK_UNTIL = 1.3  # A walk stops at this multiple of the threshold.
_SHORTEST = 1e-3  # A walk's least step, relative to its first step or to the distance walked.
_DISTINCT = 1e-5  # In the unit box: two values further apart than this are different ones.


class Profiles(NamedTuple):
    """The profiles, by (coordinate, point), with the optimum in the middle and NaN beyond the ends.

    Attributes:
        held_at: Where the coordinate was held.
        loss: The least loss there.
        intervals: The interval of each coordinate, not yet cut to the bounds.
        best_point: The point with the lowest loss that was met, which may beat the optimum.
    """

    held_at: np.ndarray
    loss: np.ndarray
    intervals: RawIntervals
    best_point: np.ndarray


@dataclass
class _Walk:
    """One side of one coordinate's profile, as far as it has been followed.

    Attributes:
        coordinate: The index of the coordinate that is held.
        direction: -1 downwards, or 1 upwards.
        step: How far the held coordinate moves next.
        points: The optimum, and then the fit at each step that was accepted.
        losses: The loss at each of the `points`.
        tangent: How all coordinates moved in the last step, for each unit of its length.
        last_converged: Whether the fit at the last point converged.
        crossing: Where the profile crossed the threshold, once it has.
        crossing_is_unsure: Whether a fit beside the crossing failed to converge. Such a fit only
            bounds the profile from above, so the true crossing may be further out.
        stopped: Whether the walk is well past the threshold, or its solves fail.
        first_step: The `step` that the walk began with.
    """

    coordinate: int
    direction: float
    step: float
    points: list[np.ndarray]
    losses: list[float]
    tangent: np.ndarray | float = 0.0
    last_converged: bool = True
    crossing: float | None = None
    crossing_is_unsure: bool = False
    stopped: bool = False
    first_step: float = field(init=False)

    def __post_init__(self) -> None:
        self.first_step = self.step

    @property
    def position(self) -> float:
        """The held coordinate at the last point."""
        return float(self.points[-1][self.coordinate])

    @property
    def is_at_bound(self) -> bool:
        """Whether the held coordinate has reached the bound that it walks towards."""
        return self.position == (1 + self.direction) / 2

    @property
    def is_going(self) -> bool:
        """Whether the walk is to take another step."""
        return not (self.stopped or self.is_at_bound or len(self.points) > PROFILE_SIDE)

    def next_start(self) -> np.ndarray:
        """Return the next fit's start: one step on, with the free coordinates extrapolated."""
        start = np.clip(self.points[-1] + self.tangent * self.step, 0, 1)
        start[self.coordinate] = np.clip(self.position + self.direction * self.step, 0, 1)
        return start

    def advance(self, point: np.ndarray, loss: float, converged: bool, scale: LossScale) -> None:
        """Accept the fit from `next_start`, or shorten the step. If it failed, `loss` is NaN."""
        threshold = scale.critical_value
        before, now = scale.standard_errors(np.array([self.losses[-1], loss]), self.losses[0])
        failed = np.isnan(loss)
        if not now - before < _LARGEST_RISE * threshold:
            if failed:  # It may be the other coordinates that were moved too far.
                self.tangent = 0.0
            walked = abs(self.position - self.points[0][self.coordinate])
            if self.step > _SHORTEST * np.maximum(self.first_step, walked):
                self.step /= 3
                return
            if failed:
                self.stopped = True
                return
        if before <= threshold < now:
            positions = [self.position, point[self.coordinate]]
            self.crossing = float(np.interp(threshold, [before, now], positions))
            self.crossing_is_unsure = not (converged and self.last_converged)
        self.tangent = (point - self.points[-1]) / self.step
        self.points.append(point)
        self.losses.append(loss)
        self.last_converged = converged
        self.stopped = not now < _WALK_UNTIL * threshold
        self.step *= np.clip(_RISE * threshold / max(now - before, 1e-9), 0.5, 2)

    def interval_end(self) -> tuple[float, bool]:
        """Return this end of the interval, and whether the true one may be further out.

        The end is infinite if the walk reached the bound without crossing the threshold.
        """
        if self.crossing is not None:
            return self.crossing, self.crossing_is_unsure
        if self.is_at_bound:
            return self.direction * np.inf, False
        return self.position, True


def trace_profiles(
    minimise: Minimise, optimum: Optimum, wald: RawIntervals, scale: LossScale
) -> Profiles:
    """Walk each coordinate out both ways, refitting the other coordinates at each step.

    Args:
        minimise: Fits from given starts, with given coordinates held.
        wald: The intervals from the curvature at the optimum. They set each walk's first step.
    """
    count = len(wald.lower)
    first_steps = np.fmin((wald.upper - wald.lower) / 2, 0.25) * _RISE
    walks = [
        _Walk(coordinate, direction, first_steps[coordinate], [optimum.x], [optimum.loss])
        for direction in (-1.0, 1.0)
        for coordinate in range(count)
    ]
    for _ in range(_MOST_TRIALS):
        going = [walk for walk in walks if walk.is_going]
        if not going:
            break
        starts = np.array([walk.next_start() for walk in going])
        held = np.eye(len(optimum.x), dtype=bool)[[walk.coordinate for walk in going]]
        ends = minimise(starts, held, len(going))
        losses = np.where(ends.status == Status.OK, ends.loss, np.nan)
        for walk, point, loss, converged in zip(going, ends.x, losses, ends.converged, strict=True):
            walk.advance(point, loss, converged, scale)

    held_at, losses = _tabulate(walks, count)
    interval_ends, cut_short = zip(*(walk.interval_end() for walk in walks), strict=True)
    lower, upper = np.reshape(interval_ends, (2, count))
    # A profile along a ridge ends only where another value meets its bound, which says nothing.
    on_a_ridge = _lies_on_a_ridge(optimum, wald, held_at, losses, scale)
    intervals = RawIntervals(
        np.where(on_a_ridge, -np.inf, lower),
        np.where(on_a_ridge, np.inf, upper),
        np.reshape(cut_short, (2, count)),
    )
    lowest = min(walks, key=lambda walk: min(walk.losses))
    return Profiles(held_at, losses, intervals, lowest.points[np.argmin(lowest.losses)])


def _tabulate(walks: list[_Walk], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the held values and the losses of the walks, laid out as in `Profiles`."""
    held_at, losses = np.full((2, count, 2 * PROFILE_SIDE + 1), np.nan)
    for walk in walks:
        columns = PROFILE_SIDE + int(walk.direction) * np.arange(len(walk.points))
        held_at[walk.coordinate, columns] = [point[walk.coordinate] for point in walk.points]
        losses[walk.coordinate, columns] = walk.losses
    return held_at, losses


def _lies_on_a_ridge(
    optimum: Optimum, wald: RawIntervals, held_at: np.ndarray, losses: np.ndarray, scale: LossScale
) -> np.ndarray:
    """Flag each coordinate that has an infinite Wald interval and a second, equally good value.

    The second value may be on the coordinate's profile, given by `held_at` and `losses`, or where
    another of the optimiser's starts ended.
    """
    count, ends = len(held_at), optimum.ends
    as_good = optimum.loss + NEGLIGIBLE_GAIN * scale.unit(optimum.loss)
    on_profile = np.where(losses <= as_good, held_at, np.nan)
    other_values = np.hstack([on_profile, ends.x[ends.loss <= as_good, :count].T])
    has_other_value = (abs(other_values - optimum.x[:count, None]) > _DISTINCT).any(axis=1)
    return np.isinf(wald.upper) & has_other_value
