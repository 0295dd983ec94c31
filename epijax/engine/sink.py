"""The interface of a *sink*, which receives a job's results, and the sink that is in memory.

Results arrive by *chunks*: boxes of runs, each of which has an index and covers a *region*, which
is a slice along each dimension of the runs. Each run has a *status* that says how it ended.

A *run* is one set of parameter values, and a `Plan` says what to compute for which runs. The sink
that writes to a zarr *store* on disk is in `store/writer.py`.
"""

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from epijax.engine.design.chunks import Chunks
from epijax.engine.design.design import Region
from epijax.engine.job import Arrays
from epijax.engine.machine import usable_memory
from epijax.engine.plan import Plan
from epijax.errors import InputError
from epijax.status import Status
from epijax.text import format_bytes

if TYPE_CHECKING:
    import xarray as xr

_MOST_OF_MEMORY = 0.8  # The fraction of the usable memory that a `MemorySink` may fill.


class Sink(Protocol):
    """A place for the results of a plan, which threads may write to at the same time.

    Attributes:
        plan: What is being computed.
        chunks: How the runs are cut up. A resumed store keeps the cut that it was created with.
    """

    plan: Plan
    chunks: Chunks

    def finished(self, chunks: range) -> dict[int, Counter[Status]]:
        """Return each of these chunks that is already there, with its count of each status."""

    def write(self, region: Region, arrays: Arrays) -> Callable[[], None]:
        """Take a chunk's results, and return a function that commits them.

        The chunk is finished only once the commit function has returned. That function may wait
        long for the disk. It does not need `arrays`, so the caller can free them and go on
        computing.
        """

    def read(self, name: str, region: Region) -> np.ndarray:
        """Return one variable's values in a finished chunk."""

    def close(self) -> None:
        """Tidy up. This is called only once every chunk is finished."""

    def dataset(self) -> "xr.Dataset":
        """Return the results as a labelled dataset."""


def count_statuses(status: np.ndarray) -> Counter[Status]:
    """Return how many runs have each status, from an array of their codes."""
    counts = np.bincount(np.ravel(status))
    return Counter({Status(code): int(count) for code, count in enumerate(counts) if count})


class MemorySink:
    """A `Sink` of NumPy arrays, for `epijax.run` without a path."""

    def __init__(self, plan: Plan) -> None:
        """Allocate the arrays, or raise an `InputError` if they would not fit in memory."""
        memory = usable_memory()
        if plan.nbytes > _MOST_OF_MEMORY * memory:
            raise InputError(
                f"the results of {plan.design.count:,} runs take {format_bytes(plan.nbytes)}, and "
                f"this process may use {format_bytes(memory)} of memory; give a path to stream "
                "them to"
            )
        self.plan, self.chunks = plan, plan.chunks
        layouts = plan.results | plan.sampled
        self._arrays = {name: np.empty(a.shape, a.dtype) for name, a in layouts.items()}

    def finished(self, chunks: range) -> dict[int, Counter[Status]]:
        """Return no chunks, since results in memory are never resumed."""
        return {}

    def write(self, region: Region, arrays: Arrays) -> Callable[[], None]:
        """Copy a chunk's results and sampled values in. There is nothing left to commit."""
        for name, array in arrays.items():
            self._arrays[name][region] = array
        # The sample is the same at every point of the grid, so only the first point writes it.
        if not any(part.start for part in region[:-1]):
            for name, values in self.plan.sampled_values(region).items():
                self._arrays[name][region[-1]] = values
        return lambda: None

    def read(self, name: str, region: Region) -> np.ndarray:
        """Return one variable's values in a finished chunk."""
        return np.asarray(self._arrays[name][region])

    def close(self) -> None:
        """Do nothing, as there is nothing to tidy."""

    def dataset(self) -> "xr.Dataset":
        """Return the results as a labelled dataset, without copying them."""
        plan = self.plan
        variables = {
            name: (tuple(layout.sizes), self._arrays[name], layout.attrs)
            for name, layout in (plan.results | plan.sampled).items()
        }
        return plan.dataset_of_coordinates().assign(variables).set_coords(list(plan.sampled))
