"""The cut of a design into chunks: the units of work, of storage and of resuming."""

import math
from dataclasses import dataclass

import numpy as np

from epijax.engine.design.design import Region

_SHARES = 8  # Chunks enough to keep several workers busy.
_BYTES = 32 * 2**20
_MOST_BYTES = 256 * 2**20
_FILES = 45_000  # A chunk can come out at half the size aimed for, and so the count at twice this.


@dataclass(frozen=True)
class Chunks:
    """Boxes of the shape `chunk` that tile `shape`, numbered in C order."""

    shape: tuple[int, ...]
    chunk: tuple[int, ...]

    @classmethod
    def choose(
        cls, shape: tuple[int, ...], runs: tuple[int, int], run_bytes: int, arrays: int
    ) -> "Chunks":
        """Chunks that depend on the spec alone, within the job's `runs` where that is practical."""
        count, (fewest, most) = math.prod(shape), runs
        target = min(max(count // _SHARES, fewest), most, _BYTES // run_bytes)
        target = max(target, min(-(-count * arrays // _FILES), _MOST_BYTES // run_bytes), 1)
        return cls.of_size(shape, target)

    @classmethod
    def of_size(cls, shape: tuple[int, ...], target: int) -> "Chunks":
        """Even boxes of at most `target` cells, each of which is contiguous in C order."""
        chunk = []
        for size in reversed(shape):
            pieces = -(-size // target)
            chunk.append(-(-size // pieces))
            target = max(target // size, 1)
        return cls(shape, tuple(reversed(chunk)))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.chunk, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def region(self, index: int) -> Region:
        place = map(int, np.unravel_index(index, self.counts))
        return tuple(
            slice(i * step, min((i + 1) * step, size))
            for i, step, size in zip(place, self.chunk, self.shape, strict=True)
        )

    def runs(self, index: int) -> int:
        return math.prod(part.stop - part.start for part in self.region(index))
