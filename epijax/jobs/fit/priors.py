"""The priors, as a part of the loss."""

from collections.abc import Mapping
from types import ModuleType
from typing import Self

import numpy as np

from epijax.expressions.strata import Value
from epijax.jobs.fit.box import Box
from epijax.probability.distributions import Distribution, WithLogs, log_kernel
from epijax.pytree import pytree, static

TINY = 1e-30
"""What stands in for a bound of 0 at which a noise is singular, or the density of an estimate."""

_LEAST_REACH = 0.02  # So that one round can cross the box, should the data overrule a prior.


@pytree
class Priors:
    """Values have the coordinates of the box last.

    Attributes:
        least: With `most`, the bounds moved just off the ends of each prior's support.
        reach: The longest step of a descent: half a prior's spread. A leap far beyond what is
            plausible can take a hundred times as long to solve, and its whole block waits.
    """

    families: tuple[tuple[str, str], ...] = static()
    arguments: dict[str, tuple[float, ...]]
    least: np.ndarray
    most: np.ndarray
    reach: np.ndarray

    @classmethod
    def of(cls, priors: Mapping[str, Distribution], box: Box) -> Self:
        reach = np.ones_like(box.low)
        for key, prior in priors.items():
            lower, upper = box.quantiles(prior, np.array([[0.16], [0.84]]))
            reach = np.where(box.flat({key: 1}, 0), (upper - lower) / 4, reach)
        return cls(
            tuple((key, prior.family) for key, prior in priors.items()),
            {key: prior.arguments for key, prior in priors.items()},
            np.where(box.low == 0, TINY, box.low),
            np.nextafter(box.high, box.low),
            np.maximum(reach, _LEAST_REACH),
        )

    def inside(self, values: Value, xp: ModuleType = np) -> Value:
        return xp.clip(values, self.least, self.most)

    def loss(self, box: Box, values: Value, xp: ModuleType = np) -> Value:
        """The negative log density but for a constant, for each row of values that are `inside`."""
        return -self.log_density(box, WithLogs.of(xp, values), xp)

    def log_density(self, box: Box, values: WithLogs, xp: ModuleType = np) -> Value:
        """Return the log density but for a constant, for each row of values."""
        parts, rows = [box.by_key(part.T) for part in values], len(values.value)
        total = xp.zeros(rows)
        for key, family in self.families:
            own = WithLogs(*(part[key] for part in parts))
            total += log_kernel(family, own, *self.arguments[key]).reshape(-1, rows).sum(axis=0)
        return total
