"""Samples of parameter values, in which any point can be computed without those before it.

That lets each process compute just the points of its own runs, and all get the same sample. A *key*
names one sampled value, such as `beta`. `design.py` crosses a sample with the grid.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

_BITS = 30  # Binary digits in each coordinate of a Sobol point, as is SciPy's default.
_SMALLEST_QUANTILE = 2.0 ** -(_BITS + 1)  # Stands in for 0, where a quantile may be infinite.
_FEISTEL_ROUNDS = 6  # Of the permutation that gives each point its interval in a Latin hypercube.


@dataclass(frozen=True)
class ListedSample:
    """A sample whose points are given outright, such as the draws of a posterior.

    Attributes:
        columns: Each key's values, with the points on the first axis.
    """

    columns: Mapping[str, np.ndarray]

    @property
    def size(self) -> int:
        """The number of points."""
        return len(next(iter(self.columns.values())))

    @property
    def keys(self) -> list[str]:
        """The keys with a scalar at each point. Only these are saved with the results."""
        return [key for key, column in self.columns.items() if column.ndim == 1]

    @property
    def spans(self) -> dict[str, np.ndarray]:
        """The least and the greatest value of each key."""
        return {key: np.array([c.min(), c.max()]) for key, c in self.columns.items()}

    def __call__(self, index: np.ndarray) -> dict[str, np.ndarray]:
        """Return each key's values at the points with these indices."""
        return {key: column[index] for key, column in self.columns.items()}


@dataclass(frozen=True)
class Sampler:
    """A quasi-random sample over some ranges.

    Attributes:
        method: "sobol" for a scrambled Sobol sequence, "lhs" for a Latin hypercube, or "saltelli"
            for the design that Sobol indices need. With d ranges, "saltelli" has `n` groups of d +
            2 points: a point A, then A with each coordinate in turn taken from a point B, then B.
        n: The number of points, or for "saltelli" of groups.
        seed: Chooses the scrambling or the permutations.
        ranges: For each key, either (low, high) for a uniform distribution, or the quantile
            function (inverse CDF) of any other distribution.
    """

    method: str
    n: int
    seed: int
    ranges: Mapping[str, tuple[float, float] | Callable[[np.ndarray], np.ndarray]]

    @property
    def keys(self) -> list[str]:
        """The sampled keys, in order."""
        return list(self.ranges)

    @property
    def spans(self) -> dict[str, np.ndarray]:
        """Each key's bounds, or for a distribution its quantiles at 1/(2n) and 1 - 1/(2n)."""
        tails = np.array([0.5 / self.n, 1 - 0.5 / self.n])
        return {
            key: distribution(tails) if callable(distribution) else np.array(distribution)
            for key, distribution in self.ranges.items()
        }

    @property
    def size(self) -> int:
        """The number of points."""
        return self.n * (len(self.ranges) + 2 if self.method == "saltelli" else 1)

    def __call__(self, index: np.ndarray) -> dict[str, np.ndarray]:
        """Return each key's values at the points with these indices."""
        methods = {"sobol": self._sobol, "lhs": self._latin_hypercube, "saltelli": self._saltelli}
        in_unit_cube = methods[self.method](index.astype(np.uint64))
        values = {}
        for (key, distribution), unit in zip(self.ranges.items(), in_unit_cube, strict=True):
            if callable(distribution):
                values[key] = distribution(np.maximum(unit, _SMALLEST_QUANTILE))
            else:
                low, high = distribution
                values[key] = low + (high - low) * unit
        return values

    @cached_property
    def _sobol_directions(self) -> tuple[np.ndarray, np.ndarray]:
        """The first point of SciPy's scrambled sequence, and its direction numbers, as integers.

        Their shapes are (coordinates,) and (bits, coordinates). Direction k is the XOR of points
        2**k - 1 and 2**k, so SciPy's public interface is enough to recover it.
        """
        from scipy.stats import qmc  # Slow to import.

        dimensions = len(self.ranges) * (2 if self.method == "saltelli" else 1)
        sequence = qmc.Sobol(dimensions, bits=_BITS, rng=self.seed)

        @cache
        def point(index: int) -> np.ndarray:
            """Return the point at this index. New indices must be asked for in rising order."""
            if index > sequence.num_generated:
                sequence.fast_forward(index - sequence.num_generated)
            return (sequence.random(1)[0] * 2**_BITS).astype(np.uint64)

        first = point(0)
        powers = range(max(self.n - 1, 1).bit_length())
        directions = [point(2**k - 1) ^ point(2**k) for k in powers]
        return first, np.array(directions)

    def _sobol(self, index: np.ndarray) -> np.ndarray:
        """Return these points of the Sobol sequence in the unit cube, by (coordinates, points).

        Point i is the first point, XORed with direction k for each bit k in the Gray code of i.
        """
        first, directions = self._sobol_directions
        gray_code = index ^ (index >> 1)
        points = np.repeat(first[:, None], len(index), axis=1)
        for bit, direction in enumerate(directions):
            points ^= direction[:, None] * ((gray_code >> bit) & 1)
        return points / 2**_BITS

    def _saltelli(self, index: np.ndarray) -> np.ndarray:
        """Return these points of Saltelli's design in the unit cube, by (coordinates, points).

        A group's points A and B are the two halves of one Sobol point with 2 d coordinates.
        """
        count = len(self.ranges)
        group, member = np.divmod(index, count + 2)
        a, b = np.split(self._sobol(group), 2)
        from_b = (member == np.arange(1, count + 1)[:, None]) | (member == count + 1)
        return np.where(from_b, b, a)

    def _latin_hypercube(self, index: np.ndarray) -> np.ndarray:
        """Return these points of a Latin hypercube in the unit cube, by (coordinates, points).

        Each coordinate has one point in each of `n` equal intervals, at a random place within it.
        """
        per_range = _FEISTEL_ROUNDS + 1
        seeds = np.random.SeedSequence(self.seed).generate_state(
            per_range * len(self.ranges), np.uint64
        )
        columns = []
        for *round_seeds, jitter_seed in seeds.reshape(-1, per_range):
            interval = _permute(index, self.n, round_seeds)
            # The middle of one of 2**20 equal parts of the interval, and so never its end.
            within = (_hash(index ^ jitter_seed) >> 44) / 2**20 + 2**-21
            columns.append((interval + within) / self.n)
        return np.array(columns)


def _hash(x: np.ndarray) -> np.ndarray:
    """Scramble 64-bit integers with the finaliser of the generator SplitMix64."""
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def _permute(index: np.ndarray, size: int, round_seeds: list[np.uint64]) -> np.ndarray:
    """Return where a pseudo-random permutation of range(size) sends each index.

    A Feistel network permutes the integers of an even number of bits without storing a table. It is
    applied again to any result that is `size` or more, until that lands inside ("cycle walking").
    """
    half = max(2, (size.bit_length() + 1) // 2)
    result, outside = index.copy(), np.ones(len(index), bool)
    while outside.any():
        left, right = np.divmod(result[outside], 2**half)
        for seed in round_seeds:
            left, right = right, left ^ (_hash(right ^ seed) >> (64 - half))
        result[outside] = (left << half) | right
        outside = result >= size
    return result
