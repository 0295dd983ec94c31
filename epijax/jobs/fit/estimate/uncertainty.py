"""95% intervals, from the curvature at the optimum or from profiles, and when not to trust them."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from epijax.jobs.fit.estimate.loss_scale import LossScale
from epijax.jobs.fit.estimate.search import NEGLIGIBLE, Minimise, Optimum
from epijax.status import Status

PROFILE_SIDE = 20
_STRIDE = 0.2  # Of the critical value, between the points of a profile.
_SHORTEST = 1e-3  # A profile's least step, as a share of its first or of the way it has come.
_APART = 1e-5  # In the unit box.


class Caveat(IntEnum):
    """The values of a store's `NAME_caveat`. For 2, 3 and 4, no interval is given."""

    NONE = 0
    INTERVAL_REACHES_A_BOUND = 1
    AT_LOWER_BOUND = 2
    AT_UPPER_BOUND = 3
    NOT_IDENTIFIED = 4
    PROFILE_CUT_SHORT = 5


class Intervals(NamedTuple):
    """In the unit box, before any cutting to it.

    Attributes:
        short: By (side, coordinate), the ends that are only as far as a profile could be followed.
    """

    lower: np.ndarray
    upper: np.ndarray
    short: np.ndarray


def wald(optimum: Optimum, count: int, scale: LossScale) -> Intervals:
    """From the expected information of the first `count` coordinates."""
    information = optimum.information[:count, :count] / scale.unit(optimum.loss)
    size = np.sqrt(np.diag(information)) + 1e-150
    strengths, directions = np.linalg.eigh(information / size / size[:, None])
    flat = strengths < 1e-11
    variance = (directions[:, ~flat] ** 2 / strengths[~flat]).sum(axis=1)
    on_a_ridge = (directions[:, flat] ** 2).sum(axis=1) > 1e-6
    reach = np.where(on_a_ridge, np.inf, scale.critical * np.sqrt(variance) / size)
    return Intervals(
        optimum.x[:count] - reach, optimum.x[:count] + reach, np.zeros((2, count), bool)
    )


def judge(
    optimum: Optimum, intervals: Intervals, scale: LossScale
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower and upper ends cut to the box, or NaN, and each coordinate's caveat.

    A start that ended elsewhere with as good a fit belongs in the interval. If it is far outside,
    there are separate solutions.
    """
    (lower, upper, short), x = intervals, optimum.x[: len(intervals.lower)]
    rivals = optimum.ends[scale.distance(optimum.losses, optimum.loss) <= scale.critical, : len(x)]
    least, most = rivals.min(axis=0, initial=np.inf), rivals.max(axis=0, initial=-np.inf)
    far = np.array([x - least, most - x]) > 3 * np.array([x - lower, upper - x]) + 1e-7
    apart = (far & ~short).any(axis=0)
    lower, upper = np.minimum(lower, least), np.maximum(upper, most)
    caveats = np.select(
        [
            apart | ((lower <= 0) & (upper >= 1)) | np.isnan(lower) | np.isnan(upper),
            x <= 0,
            x >= 1,
            (short & [lower > 0, upper < 1]).any(axis=0),
            (lower <= 0) | (upper >= 1),
        ],
        [
            Caveat.NOT_IDENTIFIED,
            Caveat.AT_LOWER_BOUND,
            Caveat.AT_UPPER_BOUND,
            Caveat.PROFILE_CUT_SHORT,
            Caveat.INTERVAL_REACHES_A_BOUND,
        ],
        Caveat.NONE,
    )
    given = (caveats <= Caveat.INTERVAL_REACHES_A_BOUND) | (caveats == Caveat.PROFILE_CUT_SHORT)
    lower, upper = np.where(given, np.clip([lower, upper], 0, 1), np.nan)
    return lower, upper, caveats


class Profiles(NamedTuple):
    """By (coordinate, point), with the optimum in the middle and NaN beyond the ends.

    Attributes:
        lowest: The best point met on the way.
    """

    at: np.ndarray
    loss: np.ndarray
    intervals: Intervals
    lowest: np.ndarray


def profile(minimise: Minimise, optimum: Optimum, guess: Intervals, scale: LossScale) -> Profiles:
    """Walk each coordinate out both ways, fitting the others again at each step.

    A fit that does not converge, as against the edge of where the model can be solved, only bounds
    the profile from above. Below the threshold its point is in the interval all the same, but where
    it crosses, the interval may go on.
    """
    count, critical = len(guess.lower), scale.critical
    held, sign = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    walkers = np.arange(2 * count)
    x, trend = np.tile(optimum.x, (2 * count, 1)), np.zeros((2 * count, len(optimum.x)))
    step = np.tile(np.fmin((guess.upper - guess.lower) / 2, 0.25), 2) * _STRIDE
    at, loss = np.full((2, PROFILE_SIDE + 1, 2 * count), np.nan)
    at[0], loss[0], taken = x[walkers, held], optimum.loss, np.zeros(2 * count, int)
    ends, going, lowest = sign * np.inf, np.ones(2 * count, bool), (optimum.loss, optimum.x)
    first, sure, short = step.copy(), np.ones(2 * count, bool), np.zeros(2 * count, bool)
    for _ in range(4 * PROFILE_SIDE):
        going &= (taken < PROFILE_SIDE) & (x[walkers, held] != (1 + sign) / 2)
        if not len(index := np.flatnonzero(going)):
            break
        trial = np.clip(x + trend * step[:, None], 0, 1)
        trial[walkers, held] = np.clip(x[walkers, held] + sign * step, 0, 1)
        found = minimise(trial[index], np.arange(x.shape[1]) == held[index, None], len(index))
        values = np.where(found["status"] == Status.OK, found["loss"], np.nan)
        shortest = _SHORTEST * np.maximum(first, abs(x[walkers, held] - at[0]))
        for i, point, value, converged in zip(
            index, found["x"], values, found["converged"] == 1, strict=True
        ):
            before, now = scale.distance(np.array([loss[taken[i], i], value]), optimum.loss)
            if not now - before < 2.5 * _STRIDE * critical:  # Too far, or the solver failed.
                if np.isnan(value):  # It may be the others that were moved too far.
                    trend[i] = 0
                if step[i] > shortest[i]:
                    step[i] /= 3
                    continue
                if np.isnan(value):
                    going[i] = False
                    continue
            if before <= critical < now:
                ends[i] = np.interp(critical, [before, now], [x[i, held[i]], point[held[i]]])
                short[i] = not (converged and sure[i])
            taken[i] += 1
            at[taken[i], i], loss[taken[i], i], sure[i] = point[held[i]], value, converged
            x[i], trend[i], going[i] = point, (point - x[i]) / step[i], now < 1.3 * critical
            step[i] *= np.clip(_STRIDE * critical / max(now - before, 1e-9), 0.5, 2)
            lowest = min(lowest, (value, point), key=lambda pair: pair[0])
    stopped = np.isinf(ends) & (x[walkers, held] != (1 + sign) / 2)
    ends = np.where(stopped, x[walkers, held], ends)
    at, loss = (np.concatenate([a[:0:-1, :count], a[:, count:]]).T for a in (at, loss))
    # A profile along a ridge ends only where another value meets its bound.
    ends = np.where(np.tile(_on_ridges(optimum, guess, at, loss, scale), 2), sign * np.inf, ends)
    intervals = Intervals(ends[:count], ends[count:], (short | stopped).reshape(2, count))
    return Profiles(at, loss, intervals, lowest[1])


def _on_ridges(
    optimum: Optimum, wald: Intervals, at: np.ndarray, loss: np.ndarray, scale: LossScale
) -> np.ndarray:
    """Return whether each coordinate has no curvature, and another value of it fits just as well.

    That value may be a point of its profile, given by `at` and `loss`, or the end of a start.
    """
    count, level = len(at), optimum.loss + NEGLIGIBLE * scale.unit(optimum.loss)
    others = np.hstack(
        [np.where(loss <= level, at, np.nan), optimum.ends[optimum.losses <= level, :count].T]
    )
    return np.isinf(wald.upper) & (abs(others - optimum.x[:count, None]) > _APART).any(axis=1)
