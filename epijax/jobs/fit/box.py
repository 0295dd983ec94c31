"""Maps a fit's free values to the unit box [0, 1]^n, where the optimiser and the sampler work.

A *key* names a value to estimate, such as `beta` or `initial.I`. A key has one *coordinate* of the
box or, if it has strata such as age groups, one for each stratum. A coordinate runs from 0 at the
key's lower bound to 1 at its upper bound, on a linear or a log scale. For example, with the bounds
[0.01, 1], the coordinate 0.5 is the value 0.1. A *point* `x` is a vector of all the coordinates.
"""

import math
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Self

import numpy as np

from epijax.engine.design.sampling import Sampler
from epijax.expressions.strata import Value
from epijax.probability.distributions import Distribution
from epijax.pytree import pytree, static

_LOG_RATIO = 10  # Positive bounds that differ by this factor or more are searched on a log scale.
_START_DECADES = 8  # How far below the upper bound starts are spread, if the lower bound is 0.


@pytree
class UnitBox:
    """The bounds of the free values. Points and values have the coordinates on their last axis.

    Methods that take `xp` work with either `numpy` or `jax.numpy`.

    Attributes:
        shapes: Each key with the shape of its strata, in the order of the coordinates.
        low: The lower bound of each coordinate's value.
        high: The upper bound of each coordinate's value.
    """

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def from_bounds(
        cls, bounds: Mapping[str, tuple[float, float]], shapes: Mapping[str, tuple[int, ...]]
    ) -> Self:
        """Build the box from each key's bounds. A key that is not in `shapes` is one number."""
        key_shapes = tuple((key, shapes.get(key, ())) for key in bounds)
        sizes = [math.prod(shape) for _, shape in key_shapes]
        low, high = np.repeat(list(bounds.values()), sizes, axis=0).T
        return cls(key_shapes, low.astype(float), high.astype(float))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.low)

    @property
    def is_log(self) -> np.ndarray:
        """Whether each coordinate is on a log scale."""
        return (self.low > 0) & (self.high >= _LOG_RATIO * self.low)

    def values(self, x: Value, xp: ModuleType = np) -> Value:
        """Return the free values at the points `x`. Rounding may put one just past its bound."""
        geometric = self.low * xp.exp(x * self._log_range(xp))
        return xp.where(self.is_log, geometric, self.low * (1 - x) + self.high * x)

    def values_within_bounds(self, x: np.ndarray) -> np.ndarray:
        """Return the free values at `x` for storing: never past a bound, and exact on one."""
        return np.where(x >= 1, self.high, np.clip(self.values(x), self.low, self.high))

    def derivatives(self, x: Value, xp: ModuleType = np) -> Value:
        """Return the derivative of each value with respect to its coordinate, at `x`."""
        return xp.where(self.is_log, self.values(x, xp) * self._log_range(xp), self.high - self.low)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Return the points that have these free values. It is the inverse of `values`."""
        with np.errstate(all="ignore"):
            geometric = np.log(values / self.low) / self._log_range(np)
        return np.where(self.is_log, geometric, (values - self.low) / (self.high - self.low))

    def split_by_key(self, array: Value) -> dict[str, Value]:
        """Split an array by (coordinate, ...) into one for each key, by (*strata, ...)."""
        parts, start = {}, 0
        for key, shape in self.shapes:
            stop = start + math.prod(shape)
            parts[key] = array[start:stop].reshape((*shape, *array.shape[1:]))
            start = stop
        return parts

    def per_coordinate(self, by_key: Mapping[str, float], default: float) -> np.ndarray:
        """Expand a number for each key to an array by coordinate. A missing key gets `default`."""
        numbers = [by_key.get(key, default) for key, _ in self.shapes]
        return np.repeat(numbers, [math.prod(shape) for _, shape in self.shapes])

    def belongs_to(self, keys: Collection[str]) -> np.ndarray:
        """Return whether each coordinate belongs to one of these keys."""
        return self.per_coordinate(dict.fromkeys(keys, 1), 0) > 0

    def prior_quantiles(self, prior: Distribution, probabilities: np.ndarray) -> np.ndarray:
        """Return the quantiles of a prior truncated to each coordinate's bounds, as coordinates."""
        frozen = prior.scipy
        at_low, at_high = frozen.cdf(self.low), frozen.cdf(self.high)
        values = frozen.ppf(at_low + probabilities * (at_high - at_low))
        return self.coordinates(np.clip(values, self.low, self.high))

    def starts(
        self,
        count: int,
        seed: int,
        guess: Mapping[str, Value],
        priors: Mapping[str, Distribution] | None = None,
    ) -> np.ndarray:
        """Return `count` starting points for the optimiser, by (start, coordinate).

        They form a Latin hypercube. A key with a prior is distributed as its prior. For any other
        key, a lower bound of 0 says nothing of the value's scale, so every second start is spread
        over several decades.

        Args:
            guess: Values by key. The first start uses each guess that is strictly within bounds.
        """
        unit_ranges = {str(index): (0.0, 1.0) for index in range(self.size)}
        columns = Sampler("lhs", count, seed, unit_ranges)(np.arange(count))
        uniform = np.column_stack(list(columns.values()))
        x = uniform.copy()
        x[1::2] = np.where(self.low == 0, 10 ** (-_START_DECADES * x[1::2] ** 2), x[1::2])
        for key, prior in (priors or {}).items():
            x = np.where(self.belongs_to([key]), self.prior_quantiles(prior, uniform), x)
        guessed = np.concatenate(
            [
                np.broadcast_to(guess.get(key, np.nan), (*shape, 1)).ravel()
                for key, shape in self.shapes
            ]
        )
        is_inside = (self.low < guessed) & (guessed < self.high)
        x[0] = np.where(is_inside, self.coordinates(guessed), x[0])
        return x

    def _log_range(self, xp: ModuleType) -> Value:
        """Return log(high / low) for the coordinates on a log scale, and 0 for the others."""
        return xp.log(xp.where(self.is_log, self.high, 1) / xp.where(self.is_log, self.low, 1))
