"""The unbounded coordinates in which the chains move, and the priors' density in them.

The *unit box* is the space of the free values, each rescaled to [0, 1] between its bounds. A Markov
chain's *position* is the logit, log(x / (1 - x)), of a point x of that box, except where a prior
has a long tail towards a bound. Such a prior needs two things:

- Half of gamma(0.001, 0.001) lies under 1e-298. So the density is computed from logarithms, which
  are still accurate where the values underflow.
- Its density in the logit falls over hundreds of units on one side, and within one unit on the
  other. No one step size suits both, so the tail is *stretched*: there a unit of position covers
  many logits.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Self

import numpy as np

from epijax.expressions.strata import Value
from epijax.jobs.fit.box import UnitBox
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
        lower_stretch: For each coordinate, the logits in one unit of position, far towards its
            lower bound. It is 1 without a long tail.
        upper_stretch: For each coordinate, the logits in one unit far towards its upper bound.
    """

    lower_stretch: np.ndarray
    upper_stretch: np.ndarray

    @classmethod
    def for_priors(cls, priors: Mapping[str, Distribution], box: UnitBox) -> Self:
        """Stretch each coordinate whose prior has a long tail towards a bound of 0 or of 1."""
        tails = {key: prior.tail_lengths for key, prior in priors.items()}
        lower = box.per_coordinate({key: lengths[0] for key, lengths in tails.items()}, 1.0)
        upper = box.per_coordinate({key: lengths[1] for key, lengths in tails.items()}, 1.0)
        return cls(
            np.where((box.low == 0) & (lower > _LONG_TAIL), lower, 1.0),
            np.where((box.high == 1) & (upper > _LONG_TAIL), upper, 1.0),
        )

    def from_position(self, position: Value, xp: ModuleType = np) -> Value:
        """Return the logits at a position. The stretch changes smoothly around position 0."""
        upwards, downwards = xp.logaddexp(0, position), xp.logaddexp(0, -position)
        return position + (self.upper_stretch - 1) * upwards - (self.lower_stretch - 1) * downwards

    def to_position(self, logits: np.ndarray) -> np.ndarray:
        """Return the position that has these logits, by bisection of `from_position`."""
        furthest = abs(logits) + np.log(np.maximum(self.lower_stretch, self.upper_stretch)) + 1
        low, high = -furthest, furthest
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_over = self.from_position(middle) > logits
            low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
        return np.where((self.lower_stretch == 1) & (self.upper_stretch == 1), logits, low)

    def log_prior(
        self, position: Value, box: UnitBox, priors: Priors | None, xp: ModuleType
    ) -> Value:
        """Return the log prior density, up to a constant, of positions by (chain, coordinate).

        It includes the log Jacobian of the map from positions to values. A value without a prior is
        uniform, and the dispersion (an estimated negative binomial size) is uniform in its
        logarithm.
        """
        logits = self.from_position(position, xp)
        log_x, log_complement = -xp.logaddexp(0, -logits), -xp.logaddexp(0, logits)
        x = xp.exp(log_x)
        # The derivatives of the value in x, of x in the logit, and of the logit in the position.
        log_derivatives = xp.log(box.derivatives(x, xp))
        upward_share = xp.exp(-xp.logaddexp(0, -position))
        stretch = self.lower_stretch + (self.upper_stretch - self.lower_stretch) * upward_share
        is_value = box.per_coordinate({DISPERSION: 0}, 1)
        log_jacobian = log_derivatives * is_value + log_x + log_complement + xp.log(stretch)
        if priors is None:
            return log_jacobian.sum(axis=1)

        values = box.values(x, xp)
        near_zero = (box.low == 0) & (log_x < np.log(_NEAR))
        near_one = (box.high == 1) & (log_complement < np.log(_NEAR))
        precise = WithLogs(
            value=values,
            log=xp.where(
                near_zero, log_derivatives + log_x, _safe_log(xp, xp.where(near_zero, 1, values))
            ),
            log_complement=xp.where(
                near_one,
                log_derivatives + log_complement,
                _safe_log(xp, xp.where(near_one, 1, 1 - values)),
            ),
        )
        return log_jacobian.sum(axis=1) + priors.log_density(box, precise, xp)


def _safe_log(xp: ModuleType, x: Value) -> Value:
    """Return log(x), or 0 with no derivative where x <= 0. No prior reads it there."""
    return xp.log(xp.where(x > 0, x, 1))
