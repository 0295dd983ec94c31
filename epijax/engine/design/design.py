"""Which runs there are. A design is indexed lazily and never built whole."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from epijax.engine.design.sampling import Listed, Sampler
from epijax.engine.job import Runs
from epijax.errors import InputError

MAX_RUNS = 10**11
MAX_AXIS = 10**7
MAX_DIMENSIONS = 24

Region = tuple[slice, ...]


def variable_name(key: str) -> str:
    return key.replace(".", "_").removesuffix(" index")


def check_size(axes: Mapping[str, int], samples: int) -> None:
    sizes = [*axes.values(), samples] if samples > 1 else list(axes.values())
    if len(axes) > MAX_DIMENSIONS:
        raise InputError(f"grid: it has {len(axes)} keys; the limit is {MAX_DIMENSIONS}")
    if (runs := math.prod(sizes)) > MAX_RUNS:
        raise InputError(
            f"the design has {' x '.join(f'{size:,}' for size in sizes)} = {runs:,} runs; the "
            f"limit is {MAX_RUNS:,}. Use fewer values, or a [sample] in place of the grid."
        )
    for key, size in axes.items():
        if size > MAX_AXIS:
            raise InputError(
                f"grid.{key}: it has {size:,} values; the limit for one key is {MAX_AXIS:,}. "
                "A [sample] can hold more runs."
            )


@dataclass(frozen=True)
class Design:
    """The Cartesian product of the grid's axes and, last, the sample.

    Attributes:
        labels: The names of an axis whose values only count them.
    """

    grid: Mapping[str, np.ndarray]
    sampler: Sampler | Listed | None = None
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def sizes(self) -> dict[str, int]:
        sizes = {variable_name(key): len(axis) for key, axis in self.grid.items()}
        return sizes | {"sample": self.sampler.size} if self.sampler else sizes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def sampled(self, region: Region) -> dict[str, np.ndarray]:
        return self.sampler(np.arange(region[-1].start, region[-1].stop)) if self.sampler else {}

    def runs(self, region: Region) -> Runs:
        """The runs of a region, in C order."""
        shape = tuple(part.stop - part.start for part in region)

        def spread(values: np.ndarray, axis: int) -> np.ndarray:
            own = values.shape[1:]
            column = values.reshape(-1, *[1] * (len(shape) - axis - 1), *own)
            return np.broadcast_to(column, shape + own).reshape(-1, *own)

        values = {
            key: spread(axis[region[i]], i) for i, (key, axis) in enumerate(self.grid.items())
        }
        values |= {key: spread(v, len(shape) - 1) for key, v in self.sampled(region).items()}
        return Runs(math.prod(shape), values)
