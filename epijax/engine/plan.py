"""A job on a design: everything needed to lay out a store and fill any chunk of it.

A *run* is one set of values. The *design* says which runs there are: a grid, a sample, or both,
over *keys* such as `beta`. The *job* computes results for runs. A *chunk* is a box of runs that is
computed and written as one, and its *region* is a slice along each of the design's dimensions. The
results go to a *store*, which is a zarr folder. `jobs/dispatch.py` builds a plan from a *spec*, the
user's description of the job, and `launch.py` carries it out.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from epijax.engine.design.chunks import Chunks
from epijax.engine.design.design import Design, Region, variable_name
from epijax.engine.job import Arrays, Coordinate, Job, dict_of_distinct_names
from epijax.engine.machine import RESULT_COPIES, require_memory
from epijax.status import Status

if TYPE_CHECKING:
    import xarray as xr

# The attributes of `status`, by the CF conventions for flags.
_STATUS_ATTRS = {
    "long_name": "how the run ended",
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


class ComputeDevice(Protocol):
    """A CPU or GPU that a job can compute on. `compile/devices.py` implements this with JAX."""

    @property
    def platform(self) -> str:
        """The kind of device, such as "cpu" or "gpu"."""

    def computing(self) -> AbstractContextManager[None]:
        """Return a context within which this thread's jobs compute on this device."""


@dataclass(frozen=True)
class ArrayLayout:
    """The shape and type of one array of the store, which is filled in chunk by chunk.

    Attributes:
        sizes: The length of each of its dimensions, by name and in order.
        dtype: The type of its values.
        fill: What it holds where nothing has been written.
        attrs: Its attributes in the store.
    """

    sizes: Mapping[str, int]
    dtype: str
    fill: float
    attrs: Mapping[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def nbytes(self) -> int:
        """The size of the whole array before compression."""
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


@dataclass(frozen=True)
class Plan:
    """What to compute, for which runs, and how to label the results.

    Attributes:
        job: What to compute for each run.
        design: Which runs there are.
        attrs: The attributes of the store as a whole, as JSON data.
        descriptions: What each of the design's keys means, for its `long_name`.
        devices: A function from "cpu" or "gpu" to this process's devices of that kind; None means
            JAX's default kind. It is a function so that each dask worker finds its own.
        warnings: Messages for the user about a spec that is valid but doubtful.
        sources: The files and stores that the spec reads, which the results must not replace.
    """

    job: Job
    design: Design
    attrs: Mapping[str, Any]
    descriptions: Mapping[str, str]
    devices: Callable[[str | None], Sequence[ComputeDevice]]
    warnings: Sequence[str] = ()
    sources: Sequence[Path] = ()

    def __post_init__(self) -> None:
        """Refuse a plan in which two arrays of the store would have the same name."""
        sampler = self.design.sampler
        keys = [*self.design.grid, *([*sampler.keys, "sample"] if sampler else [])]
        names = [*map(variable_name, keys), *self.job.variables, *self.job.coordinates, "status"]
        dict_of_distinct_names((name, None) for name in names)

    @cached_property
    def coordinates(self) -> dict[str, Coordinate]:
        """The arrays that are written at the start: the grid's axes, and the job's coordinates."""
        labels = {key: np.array(names, object) for key, names in self.design.labels.items()}
        axes = {
            variable_name(key): Coordinate(
                variable_name(key), labels.get(key, axis), self._attrs_of_key(key)
            )
            for key, axis in self.design.grid.items()
        }
        return axes | dict(self.job.coordinates)

    @cached_property
    def sampled(self) -> dict[str, ArrayLayout]:
        """The layout of each sampled key's values, which are too many to write at the start."""
        if not (sampler := self.design.sampler):
            return {}
        sizes = {"sample": sampler.size}
        return {
            variable_name(key): ArrayLayout(sizes, "float64", np.nan, self._attrs_of_key(key))
            for key in sampler.keys
        }

    @cached_property
    def results(self) -> dict[str, ArrayLayout]:
        """The layout of each of the job's variables, and of `status`."""
        run_sizes, layouts = self.design.sizes, {}
        for name, variable in self.job.variables.items():
            sizes = run_sizes | {
                dim: len(self.job.coordinates[dim].values) for dim in variable.dims
            }
            layouts[name] = ArrayLayout(
                sizes, variable.dtype, np.nan, {"long_name": variable.description}
            )
        status = ArrayLayout(run_sizes, "uint8", int(Status.NOT_RUN), _STATUS_ATTRS)
        return layouts | {"status": status}

    @property
    def nbytes(self) -> int:
        """The size of the results and the sampled values before compression."""
        return sum(layout.nbytes for layout in (self.results | self.sampled).values())

    def require_memory_for_one_run(self) -> None:
        """Raise a `TooLargeError` if this process cannot hold the results of even one run."""
        sizes = {name: layout.nbytes // self.design.count for name, layout in self.results.items()}
        largest = max(sizes, key=sizes.__getitem__)
        shape = " x ".join(
            f"{dim} {size:,}"
            for dim, size in self.results[largest].sizes.items()
            if dim not in self.design.sizes
        )
        require_memory(
            RESULT_COPIES * sum(sizes.values()),
            f"for its results, of which the largest is {largest} ({shape})",
            "Ask for fewer time.points, or under [output] for sums over strata or only summaries",
        )

    @property
    def chunk_memory(self) -> int:
        """About the most bytes that the results of one chunk take while it is in progress."""
        return RESULT_COPIES * self.chunks.runs(0) * (self.nbytes // self.design.count)

    @cached_property
    def chunks(self) -> Chunks:
        """How the runs are split into chunks. This depends on the spec alone, not the machine."""
        arrays = len(self.results) + len(self.sampled)
        run_bytes = self.nbytes // self.design.count
        return Chunks.choose(self.design.shape, self.job.chunk_runs, run_bytes, arrays)

    @property
    def files(self) -> int:
        """How many files and folders the finished store has."""
        result_chunks = len(self.results) * len(self.chunks)
        sampled_chunks = len(self.sampled) * self.chunks.counts[-1] if self.sampled else 0
        of_arrays = 2 * (len(self.results) + len(self.sampled))  # A folder and its zarr.json.
        of_coordinates = 4 * len(self.coordinates)  # Those two, the folder `c` and one chunk.
        of_store = 3  # The store's folder, its zarr.json and the file that identifies it.
        return result_chunks + sampled_chunks + of_arrays + of_coordinates + of_store

    def dataset_of_coordinates(self) -> "xr.Dataset":
        """Return a dataset with the store's attributes and coordinates, and no results yet."""
        import xarray as xr

        known = {name: (c.dim, c.values, c.attrs) for name, c in self.coordinates.items()}
        shared = [name for name, c in self.coordinates.items() if c.is_data]
        return xr.Dataset(coords=known, attrs=self.attrs).reset_coords(shared)

    def compute(self, region: Region) -> Arrays:
        """Run the job on a region. Return each result as (*region's shape, *one run's shape)."""
        shape = tuple(part.stop - part.start for part in region)
        results = self.job(self.design.runs(region))
        return {
            name: results[name]
            .reshape(shape + layout.shape[len(shape) :])
            .astype(layout.dtype, copy=False)
            for name, layout in self.results.items()
        }

    def sampled_values(self, region: Region) -> Arrays:
        """Return the values of the sampled scalar keys in a region, by their names in the store."""
        sampled = self.design.sampled(region).items()
        return {variable_name(key): values for key, values in sampled if values.ndim == 1}

    def _attrs_of_key(self, key: str) -> dict[str, str]:
        """Return the attributes of a key's coordinate: its description, if it has one."""
        description = self.descriptions.get(key)
        return {"long_name": description} if description else {}
