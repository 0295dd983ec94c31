"""Which runs there are: every combination of a grid's values, at every point of a sample.

A *run* is one set of values, and a *key* names one value, as `beta` or `initial.I` does. A design
may have billions of runs, so it is never built whole: the engine asks for one *region*, a box of
runs, at a time. The *store* is the dataset that holds the results.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from epijax.engine.design.sampling import ListedSample, Sampler
from epijax.engine.job import Runs
from epijax.errors import InputError

_MAX_RUNS = 10**11  # In a whole design.
MAX_AXIS = 10**7  # Values of one key of the grid, which are held in memory and stored as one file.
MAX_DIMENSIONS = 24  # Keys in the grid, each of which is a dimension of every stored array.

Region = tuple[slice, ...]
"""A box of runs: a slice, with a start and a stop, along each dimension of a design."""


def variable_name(key: str) -> str:
    """Return the name that a key has in the store.

    Dots become underscores. An internal key that indexes a list of names, such as the scenarios,
    loses its suffix " index".

    >>> variable_name("initial.I"), variable_name("scenario index")
    ('initial_I', 'scenario')
    """
    return key.replace(".", "_").removesuffix(" index")


def check_design_size(axes: Mapping[str, int], samples: int) -> None:
    """Raise an `InputError` if a grid with axes of these lengths, times a sample, is too large."""
    sizes = [*axes.values(), samples] if samples > 1 else list(axes.values())
    if len(axes) > MAX_DIMENSIONS:
        raise InputError(f"grid: it has {len(axes)} keys; the limit is {MAX_DIMENSIONS}")
    runs = math.prod(sizes)
    if runs > _MAX_RUNS:
        raise InputError(
            f"the design has {' x '.join(f'{size:,}' for size in sizes)} = {runs:,} runs; the "
            f"limit is {_MAX_RUNS:,}. Use fewer values, or a [sample] in place of the grid."
        )
    for key, size in axes.items():
        if size > MAX_AXIS:
            raise InputError(
                f"grid.{key}: it has {size:,} values; the limit for one key is {MAX_AXIS:,}. "
                "A [sample] can hold more runs."
            )


@dataclass(frozen=True)
class Design:
    """The Cartesian product of the grid's axes and, as the last dimension, the sample.

    Attributes:
        grid: The values along each axis, by key.
        sampler: Gives the points of the sample by their indices. None if there is no sample.
        labels: For a key whose values 0, 1, ... stand for names, as with scenarios, the list of
            those names.
    """

    grid: Mapping[str, np.ndarray]
    sampler: Sampler | ListedSample | None = None
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension, by its name in the store."""
        sizes = {variable_name(key): len(axis) for key, axis in self.grid.items()}
        return sizes | {"sample": self.sampler.size} if self.sampler else sizes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        """The number of runs."""
        return math.prod(self.shape)

    def sampled(self, region: Region) -> dict[str, np.ndarray]:
        """Return each sampled key's values along the region's slice of the sample."""
        return self.sampler(np.arange(region[-1].start, region[-1].stop)) if self.sampler else {}

    def runs(self, region: Region) -> Runs:
        """Return the values of every run in a region, in C order."""
        shape = tuple(part.stop - part.start for part in region)

        def for_each_run(values: np.ndarray, dimension: int) -> np.ndarray:
            """Repeat values that vary along one dimension of the region over all the others."""
            value_shape = values.shape[1:]
            later_dimensions = [1] * (len(shape) - dimension - 1)
            column = values.reshape(-1, *later_dimensions, *value_shape)
            return np.broadcast_to(column, shape + value_shape).reshape(-1, *value_shape)

        values = {
            key: for_each_run(axis[region[dimension]], dimension)
            for dimension, (key, axis) in enumerate(self.grid.items())
        }
        for key, sampled in self.sampled(region).items():
            values[key] = for_each_run(sampled, len(shape) - 1)
        return Runs(math.prod(shape), values)
