"""The unbounded coordinates on which the chains move, and the priors' density in them.

They are the logits of the box's coordinates, but for a prior with a long tail towards a bound.
Half of gamma(0.001, 0.001) lies under 1e-298, so the density is computed from logarithms, which
reach where values underflow. And such a tail is hundreds of logits long beside a wall one logit
thick, which no one step size suits, so the chains' coordinate is stretched along it.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Self

import numpy as np

from epijax.expressions.strata import Value
from epijax.jobs.fit.box import Box
from epijax.jobs.fit.priors import Priors
from epijax.jobs.fit.problem import DISPERSION
from epijax.probability.distributions import Distribution, WithLogs
from epijax.pytree import pytree

_LONG_TAIL = 3.0  # In logits. The chains need no help with a shorter one.
_NEAR = 1e-8  # So near to a bound, a value has lost half the digits of its distance from it.
_BISECTIONS = 100


@pytree
class Logits:
    """Maps a chain's position, with the coordinates last, to the logits of a point of the box.

    Attributes:
        lower: For each coordinate, the logits in one unit of position, far towards its lower bound.
        upper: The same towards its upper bound.
    """

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, priors: Mapping[str, Distribution], box: Box) -> Self:
        lower, upper = (
            box.flat({key: prior.tail_lengths[side] for key, prior in priors.items()}, 1.0)
            for side in (0, 1)
        )
        return cls(
            np.where((box.low == 0) & (lower > _LONG_TAIL), lower, 1.0),
            np.where((box.high == 1) & (upper > _LONG_TAIL), upper, 1.0),
        )

    def at(self, position: Value, xp: ModuleType = np) -> Value:
        upwards, downwards = xp.logaddexp(0, position), xp.logaddexp(0, -position)
        return position + (self.upper - 1) * upwards - (self.lower - 1) * downwards

    def position(self, logits: np.ndarray) -> np.ndarray:
        """Return the inverse of `at`, by bisection."""
        reach = abs(logits) + np.log(np.maximum(self.lower, self.upper)) + 1
        low, high = -reach, reach
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            over = self.at(middle) > logits
            low, high = np.where(over, low, middle), np.where(over, middle, high)
        return np.where((self.lower == 1) & (self.upper == 1), logits, low)

    def log_prior(self, position: Value, box: Box, priors: Priors | None, xp: ModuleType) -> Value:
        """Return the log prior density of each row of positions, but for a constant.

        A value without a prior is uniform, and a shared dispersion is uniform in its logarithm.
        """
        logits = self.at(position, xp)
        log_x, log_rest = -xp.logaddexp(0, -logits), -xp.logaddexp(0, logits)
        x = xp.exp(log_x)
        log_slopes = xp.log(box.slopes(x, xp))
        upward_share = xp.exp(-xp.logaddexp(0, -position))
        stretch = self.lower + (self.upper - self.lower) * upward_share
        volume = log_slopes * box.flat({DISPERSION: 0}, 1) + log_x + log_rest + xp.log(stretch)
        if priors is None:
            return volume.sum(axis=1)
        values = box.values(x, xp)
        near_zero = (box.low == 0) & (log_x < np.log(_NEAR))
        near_one = (box.high == 1) & (log_rest < np.log(_NEAR))
        precise = WithLogs(
            values,
            xp.where(near_zero, log_slopes + log_x, _log(xp, xp.where(near_zero, 1, values))),
            xp.where(near_one, log_slopes + log_rest, _log(xp, xp.where(near_one, 1, 1 - values))),
        )
        return volume.sum(axis=1) + priors.log_density(box, precise, xp)


def _log(xp: ModuleType, x: Value) -> Value:
    """Return log(x), or 0 with no derivative where it has none, and so no prior reads it."""
    return xp.log(xp.where(x > 0, x, 1))
