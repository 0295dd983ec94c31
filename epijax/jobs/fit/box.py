"""The free values, as coordinates of the unit box."""

import math
from collections.abc import Mapping
from types import ModuleType
from typing import Self

import numpy as np

from epijax.engine.design.sampling import Sampler
from epijax.expressions.strata import Value
from epijax.probability.distributions import Distribution
from epijax.pytree import pytree, static

_LOG_RATIO = 10  # Positive bounds this far apart are searched on a log scale.


@pytree
class Box:
    """A key has a coordinate for each of its labels. Points have the coordinates last."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(
        cls, bounds: Mapping[str, tuple[float, float]], shapes: Mapping[str, tuple[int, ...]]
    ) -> Self:
        own = tuple((key, shapes.get(key, ())) for key in bounds)
        low, high = np.repeat(list(bounds.values()), [math.prod(s) for _, s in own], axis=0).T
        return cls(own, low.astype(float), high.astype(float))

    @property
    def is_log(self) -> np.ndarray:
        return (self.low > 0) & (self.high >= _LOG_RATIO * self.low)

    def values(self, x: Value, xp: ModuleType = np) -> Value:
        geometric = self.low * xp.exp(x * self._log_ratio(xp))
        return xp.where(self.is_log, geometric, self.low * (1 - x) + self.high * x)

    def slopes(self, x: Value, xp: ModuleType = np) -> Value:
        """The derivative of each value in its coordinate."""
        return xp.where(self.is_log, self.values(x, xp) * self._log_ratio(xp), self.high - self.low)

    def exact(self, x: np.ndarray) -> np.ndarray:
        """`values`, with no rounding past a bound."""
        return np.where(x >= 1, self.high, np.clip(self.values(x), self.low, self.high))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            geometric = np.log(values / self.low) / self._log_ratio(np)
        return np.where(self.is_log, geometric, (values - self.low) / (self.high - self.low))

    def by_key(self, values: Value) -> dict[str, Value]:
        """From coordinates along the first axis to each key's strata."""
        parts, start = {}, 0
        for key, shape in self.shapes:
            part = values[start : (start := start + math.prod(shape))]
            parts[key] = part.reshape((*shape, *part.shape[1:]))
        return parts

    def flat(self, by_key: Mapping[str, float], otherwise: float) -> np.ndarray:
        """For each coordinate, the number of its key."""
        numbers = [by_key.get(key, otherwise) for key, _ in self.shapes]
        return np.repeat(numbers, [math.prod(shape) for _, shape in self.shapes])

    def quantiles(self, prior: Distribution, shares: np.ndarray) -> np.ndarray:
        """As coordinates, those of the prior cut to each one's bounds."""
        law = prior.scipy
        least, most = law.cdf(self.low), law.cdf(self.high)
        values = law.ppf(least + shares * (most - least))
        return self.coordinates(np.clip(values, self.low, self.high))

    def starts(
        self,
        count: int,
        seed: int,
        guess: Mapping[str, Value],
        priors: Mapping[str, Distribution] | None = None,
    ) -> np.ndarray:
        """A Latin hypercube, by (start, coordinate), whose first point takes on the `guess`.

        A value with a prior is spread as that is. For another, a lower bound of 0 says nothing of
        the scale, so half its starts are spread over decades.
        """
        ranges = dict.fromkeys(map(str, range(len(self.low))), (0.0, 1.0))
        x = np.column_stack(list(Sampler("lhs", count, seed, ranges)(np.arange(count)).values()))
        shares = x.copy()
        x[1::2] = np.where(self.low == 0, 10 ** (-8 * x[1::2] ** 2), x[1::2])
        for key, prior in (priors or {}).items():
            x = np.where(self.flat({key: 1}, 0), self.quantiles(prior, shares), x)
        given = [np.broadcast_to(guess.get(key, np.nan), (*s, 1)).ravel() for key, s in self.shapes]
        values = np.concatenate(given)
        x[0] = np.where((self.low < values) & (values < self.high), self.coordinates(values), x[0])
        return x

    def _log_ratio(self, xp: ModuleType) -> Value:
        return xp.log(xp.where(self.is_log, self.high, 1) / xp.where(self.is_log, self.low, 1))
