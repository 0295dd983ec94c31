"""95% intervals, from the curvature at the optimum or from profiles, and when not to trust them."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from epijax.fit.search import Descend, Optimum, converge

PROFILE_SIDE = 20
_STRIDE = 0.2  # Of the critical value, between the points of a profile.


class Caveat(IntEnum):
    """The values of a store's `NAME_caveat`. From 2 up, no interval is given."""

    NONE = 0
    INTERVAL_REACHES_A_BOUND = 1
    AT_LOWER_BOUND = 2
    AT_UPPER_BOUND = 3
    NOT_IDENTIFIED = 4


@dataclass(frozen=True)
class Yardstick:
    """Turns a rise in the loss into standard errors.

    Attributes:
        freedom: Observations less free values.
        least_variance: What the solver's own error allows, for data that fit exactly.
    """

    kind: str
    freedom: int
    least_variance: float

    def unit(self, loss: float) -> float:
        """The rise in the loss that is one unit of log-likelihood."""
        if self.kind != "least_squares":
            return 1.0
        return 2 * max(loss / max(self.freedom, 1), self.least_variance)

    @property
    def critical(self) -> float:
        """Student's quantile where the spread is estimated too."""
        return float(ndtri(0.975) if self.kind == "poisson" else stdtrit(self.freedom, 0.975))

    def distance(self, losses: np.ndarray, best: float) -> np.ndarray:
        return np.sqrt(2 * np.maximum(losses - best, 0) / self.unit(best))


class Intervals(NamedTuple):
    """In the unit box, before any cutting to it."""

    lower: np.ndarray
    upper: np.ndarray


def wald(optimum: Optimum, count: int, yardstick: Yardstick) -> Intervals:
    """From the expected information of the first `count` coordinates."""
    information = optimum.information[:count, :count] / yardstick.unit(optimum.loss)
    scale = np.sqrt(np.diag(information)) + 1e-150
    strengths, directions = np.linalg.eigh(information / scale / scale[:, None])
    flat = strengths < 1e-11
    variance = (directions[:, ~flat] ** 2 / strengths[~flat]).sum(axis=1)
    on_a_ridge = (directions[:, flat] ** 2).sum(axis=1) > 1e-6
    reach = np.where(on_a_ridge, np.inf, yardstick.critical * np.sqrt(variance) / scale)
    return Intervals(optimum.x[:count] - reach, optimum.x[:count] + reach)


def judge(
    optimum: Optimum, intervals: Intervals, yardstick: Yardstick
) -> tuple[Intervals, np.ndarray]:
    """The intervals cut to the box, or NaN, and each coordinate's caveat.

    A start that ended elsewhere with as good a fit belongs in the interval. If it is far outside,
    there are separate solutions.
    """
    (lower, upper), x = intervals, optimum.x[: len(intervals.lower)]
    rivals = optimum.ends[
        yardstick.distance(optimum.losses, optimum.loss) <= yardstick.critical, : len(x)
    ]
    least, most = rivals.min(axis=0, initial=np.inf), rivals.max(axis=0, initial=-np.inf)
    apart = (x - least > 3 * (x - lower) + 1e-7) | (most - x > 3 * (upper - x) + 1e-7)
    lower, upper = np.minimum(lower, least), np.maximum(upper, most)
    caveats = np.select(
        [
            apart | ((lower <= 0) & (upper >= 1)) | np.isnan(lower) | np.isnan(upper),
            x <= 0,
            x >= 1,
            (lower <= 0) | (upper >= 1),
        ],
        [
            Caveat.NOT_IDENTIFIED,
            Caveat.AT_LOWER_BOUND,
            Caveat.AT_UPPER_BOUND,
            Caveat.INTERVAL_REACHES_A_BOUND,
        ],
        Caveat.NONE,
    )
    given = caveats <= Caveat.INTERVAL_REACHES_A_BOUND
    return Intervals(
        *(np.where(given, np.clip(end, 0, 1), np.nan) for end in (lower, upper))
    ), caveats


class Profiles(NamedTuple):
    """By (coordinate, point), with the optimum in the middle and NaN beyond the ends.

    Attributes:
        lowest: The best point met on the way.
    """

    at: np.ndarray
    loss: np.ndarray
    intervals: Intervals
    lowest: np.ndarray


def profile(
    descend: Descend, optimum: Optimum, guess: Intervals, yardstick: Yardstick, iterations: int
) -> Profiles:
    """Walk each coordinate out both ways, fitting the others again at each step."""
    count, critical = len(guess.lower), yardstick.critical
    held, sign = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    walkers = np.arange(2 * count)
    x, trend = np.tile(optimum.x, (2 * count, 1)), np.zeros((2 * count, len(optimum.x)))
    step = np.tile(np.fmin((guess.upper - guess.lower) / 2, 0.25), 2) * _STRIDE
    at, loss = np.full((2, PROFILE_SIDE + 1, 2 * count), np.nan)
    at[0], loss[0], taken = x[walkers, held], optimum.loss, np.zeros(2 * count, int)
    ends, going, lowest = sign * np.inf, np.ones(2 * count, bool), (optimum.loss, optimum.x)
    for _ in range(3 * PROFILE_SIDE):
        going &= (taken < PROFILE_SIDE) & (x[walkers, held] != (1 + sign) / 2)
        if not len(index := np.flatnonzero(going)):
            break
        trial = np.clip(x + trend * step[:, None], 0, 1)
        trial[walkers, held] = np.clip(x[walkers, held] + sign * step, 0, 1)
        found = converge(descend, trial[index], held[index], iterations, len(index))
        for i, point, value in zip(index, found["x"], found["loss"], strict=True):
            before, now = yardstick.distance(np.array([loss[taken[i], i], value]), optimum.loss)
            if not now - before < 2.5 * _STRIDE * critical:  # Too far, or the solver failed.
                step[i] /= 3
                continue
            if before <= critical < now:
                ends[i] = np.interp(critical, [before, now], [x[i, held[i]], point[held[i]]])
            taken[i] += 1
            at[taken[i], i], loss[taken[i], i] = point[held[i]], value
            x[i], trend[i], going[i] = point, (point - x[i]) / step[i], now < 1.3 * critical
            step[i] *= np.clip(_STRIDE * critical / max(now - before, 1e-9), 0.5, 2)
            lowest = min(lowest, (value, point), key=lambda pair: pair[0])
    # A walk that ran out of points short of both the threshold and the bound has shown nothing.
    ends[np.isinf(ends) & (x[walkers, held] != (1 + sign) / 2)] = np.nan
    at, loss = (np.concatenate([a[:0:-1, :count], a[:, count:]]).T for a in (at, loss))
    return Profiles(at, loss, Intervals(ends[:count], ends[count:]), lowest[1])
