"""The cut of a design into chunks: the units of work, of storage and of resuming.

A *run* is one set of parameter values. A *design* is an array of runs, with a dimension for each
axis of the grid and one for the sample. A *chunk* is a box of those runs. It is computed in one
call of the job, and stored as one file for each variable.
"""

import math
from dataclasses import dataclass

import numpy as np

from epijax.engine.design.design import Region

_FEWEST_CHUNKS = 8  # Aimed for, so that several workers have something to do.
_USUAL_BYTES = 32 * 2**20  # The cap on a chunk's results, unless that makes too many files.
_MOST_BYTES = 256 * 2**20  # The cap on a chunk's results when it is enlarged to save files.
# The files aimed for. A chunk can come out at half its target size, and the files at twice this.
_MOST_FILES = 45_000


@dataclass(frozen=True)
class Chunks:
    """Boxes that tile an array of runs, numbered in C order.

    Attributes:
        shape: The shape of the whole array.
        chunk: The shape of one box. The last along each dimension may be cut short.
    """

    shape: tuple[int, ...]
    chunk: tuple[int, ...]

    @classmethod
    def choose(
        cls, shape: tuple[int, ...], runs: tuple[int, int], run_bytes: int, arrays: int
    ) -> "Chunks":
        """Return the chunks for a design. They depend only on these arguments, not on the machine.

        Args:
            shape: The shape of the design.
            runs: The fewest and the most runs that the job wants in a chunk. The limits on a
                chunk's bytes and on the number of files override both.
            run_bytes: The size of one run's results.
            arrays: How many arrays get a file for each chunk.
        """
        count, (fewest, most) = math.prod(shape), runs
        preferred = min(max(count // _FEWEST_CHUNKS, fewest), most, _USUAL_BYTES // run_bytes)
        for_few_files = min(-(-count * arrays // _MOST_FILES), _MOST_BYTES // run_bytes)
        return cls.of_size(shape, max(preferred, for_few_files, 1))

    @classmethod
    def of_size(cls, shape: tuple[int, ...], target: int) -> "Chunks":
        """Return near-equal chunks of at most `target` runs, each contiguous in C order.

        >>> Chunks.of_size((10, 30), 100).chunk
        (3, 30)
        """
        chunk = []
        for size in reversed(shape):
            pieces = -(-size // target)
            chunk.append(-(-size // pieces))
            target = max(target // size, 1)
        return cls(shape, tuple(reversed(chunk)))

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of chunks along each dimension."""
        return tuple(-(-size // step) for size, step in zip(self.shape, self.chunk, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def region(self, index: int) -> Region:
        """Return the slice of each dimension that the chunk with this index covers."""
        position = map(int, np.unravel_index(index, self.counts))
        return tuple(
            slice(i * step, min((i + 1) * step, size))
            for i, step, size in zip(position, self.chunk, self.shape, strict=True)
        )

    def runs(self, index: int) -> int:
        """Return the number of runs in the chunk with this index."""
        return math.prod(part.stop - part.start for part in self.region(index))
