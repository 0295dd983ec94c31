"""Sampled designs, in which any point can be computed without those before it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

_BITS = 30


@dataclass(frozen=True)
class Listed:
    """Points that are given, with the points on the first axis of each column."""

    columns: Mapping[str, np.ndarray]

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def keys(self) -> list[str]:
        """Those that have one number for each point."""
        return [key for key, column in self.columns.items() if column.ndim == 1]

    @property
    def spans(self) -> dict[str, np.ndarray]:
        return {key: np.array([c.min(), c.max()]) for key, c in self.columns.items()}

    def __call__(self, index: np.ndarray) -> dict[str, np.ndarray]:
        return {key: column[index] for key, column in self.columns.items()}


@dataclass(frozen=True)
class Sampler:
    """`n` points spread over `ranges`, each two bounds or the quantile function of a distribution.

    "saltelli" has `n` groups of d + 2 points for d ranges: a point A, then A with each coordinate
    in turn taken from a second point B, then B.
    """

    method: str
    n: int
    seed: int
    ranges: Mapping[str, tuple[float, float] | Callable[[np.ndarray], np.ndarray]]

    @property
    def keys(self) -> list[str]:
        return list(self.ranges)

    @property
    def spans(self) -> dict[str, np.ndarray]:
        """Each key's bounds, or about as far into its tails as so many points reach."""
        tails = np.array([0.5 / self.n, 1 - 0.5 / self.n])
        return {
            key: own(tails) if callable(own) else np.array(own) for key, own in self.ranges.items()
        }

    @property
    def size(self) -> int:
        return self.n * (len(self.ranges) + 2 if self.method == "saltelli" else 1)

    def __call__(self, index: np.ndarray) -> dict[str, np.ndarray]:
        draw = {"sobol": self._sobol, "lhs": self._latin, "saltelli": self._saltelli}[self.method]
        columns = zip(self.ranges.items(), draw(index.astype(np.uint64)), strict=True)
        return {
            key: own(np.maximum(unit, 2.0 ** -(_BITS + 1)))
            if callable(own)
            else own[0] + (own[1] - own[0]) * unit
            for (key, own), unit in columns
        }

    @cached_property
    def _directions(self) -> tuple[np.ndarray, np.ndarray]:
        """The first point of SciPy's scrambled sequence, and its direction numbers.

        Points 2**k - 1 and 2**k differ by direction k, so skipping ahead reads them all off.
        """
        from scipy.stats import qmc  # Slow to import.

        dimensions = len(self.ranges) * (2 if self.method == "saltelli" else 1)
        sequence = qmc.Sobol(dimensions, bits=_BITS, rng=self.seed)

        @cache
        def point(index: int) -> np.ndarray:
            if index > sequence.num_generated:
                sequence.fast_forward(index - sequence.num_generated)
            return (sequence.random(1)[0] * 2**_BITS).astype(np.uint64)

        first = point(0)
        powers = range(max(self.n - 1, 1).bit_length())
        directions = [point(2**k - 1) ^ point(2**k) for k in powers]
        return first, np.array(directions)

    def _sobol(self, index: np.ndarray) -> np.ndarray:
        first, directions = self._directions
        gray, points = index ^ (index >> 1), np.repeat(first[:, None], len(index), axis=1)
        for bit, direction in enumerate(directions):
            points ^= direction[:, None] * ((gray >> bit) & 1)
        return points / 2**_BITS

    def _saltelli(self, index: np.ndarray) -> np.ndarray:
        count = len(self.ranges)
        group, member = np.divmod(index, count + 2)
        a, b = np.split(self._sobol(group), 2)
        from_b = (member == np.arange(1, count + 1)[:, None]) | (member == count + 1)
        return np.where(from_b, b, a)

    def _latin(self, index: np.ndarray) -> np.ndarray:
        keys = np.random.SeedSequence(self.seed).generate_state(7 * len(self.ranges), np.uint64)
        columns = []
        for *rounds, jitter in keys.reshape(-1, 7):
            within = (_hash(index ^ jitter) >> 44) / 2**20 + 2**-21
            columns.append((_permute(index, self.n, rounds) + within) / self.n)
        return np.array(columns)


def _hash(x: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def _permute(index: np.ndarray, size: int, keys: list[np.uint64]) -> np.ndarray:
    """A random permutation of range(size): a Feistel network, repeated until it lands inside."""
    half = max(2, (size.bit_length() + 1) // 2)
    result, outside = index.copy(), np.ones(len(index), bool)
    while outside.any():
        left, right = np.divmod(result[outside], 2**half)
        for key in keys:
            left, right = right, left ^ (_hash(right ^ key) >> (64 - half))
        result[outside] = (left << half) | right
        outside = result >= size
    return result
