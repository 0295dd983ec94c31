"""A job on a design: everything needed to lay out a store and fill any chunk of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epijax.engine.design.chunks import Chunks
from epijax.engine.design.design import Design, Region, variable_name
from epijax.engine.job import Arrays, Coordinate, Job, distinct
from epijax.engine.memory import RESULT_COPIES, require_room
from epijax.engine.runtime import DeviceChoice
from epijax.status import Status

if TYPE_CHECKING:
    import xarray as xr

_STATUS_ATTRS = {
    "long_name": "how the run ended",
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


@dataclass(frozen=True)
class Layout:
    """One array that the runs fill in."""

    sizes: Mapping[str, int]
    dtype: str
    fill: float
    attrs: Mapping[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


@dataclass(frozen=True)
class Plan:
    """What to compute and how to label it.

    Attributes:
        attrs: The store's own attributes, as JSON data.
        descriptions: What the design's keys mean.
        devices: Finds this process's devices of a kind, or of the best kind that it has.
        warnings: What the user should know of a spec that runs all the same.
        sources: The files and stores that the spec reads, which the results must not replace.
    """

    job: Job
    design: Design
    attrs: Mapping[str, Any]
    descriptions: Mapping[str, str]
    devices: Callable[[str | None], Sequence[DeviceChoice]]
    warnings: Sequence[str] = ()
    sources: Sequence[Path] = ()

    def __post_init__(self) -> None:
        sampler = self.design.sampler
        keys = [*self.design.grid, *([*sampler.keys, "sample"] if sampler else [])]
        names = [*map(variable_name, keys), *self.job.variables, *self.job.coordinates, "status"]
        distinct((name, None) for name in names)

    @cached_property
    def coordinates(self) -> dict[str, Coordinate]:
        """The labels that are known at the start."""
        labels = {key: np.array(own, object) for key, own in self.design.labels.items()}
        axes = {
            variable_name(key): Coordinate(
                variable_name(key), labels.get(key, axis), self._describe(key)
            )
            for key, axis in self.design.grid.items()
        }
        return axes | dict(self.job.coordinates)

    @cached_property
    def sampled(self) -> dict[str, Layout]:
        """The sampled values: coordinates too long to write at the start."""
        if not (sampler := self.design.sampler):
            return {}
        sizes = {"sample": sampler.size}
        return {
            variable_name(key): Layout(sizes, "float64", np.nan, self._describe(key))
            for key in sampler.keys
        }

    @cached_property
    def results(self) -> dict[str, Layout]:
        runs, layouts = self.design.sizes, {}
        for name, variable in self.job.variables.items():
            sizes = runs | {dim: len(self.job.coordinates[dim].values) for dim in variable.dims}
            layouts[name] = Layout(
                sizes, variable.dtype, np.nan, {"long_name": variable.description}
            )
        return layouts | {"status": Layout(runs, "uint8", int(Status.NOT_RUN), _STATUS_ATTRS)}

    @property
    def nbytes(self) -> int:
        """The size of the results before compression."""
        return sum(layout.nbytes for layout in (self.results | self.sampled).values())

    def require_room_for_a_run(self) -> None:
        """Refuse a plan if this process cannot hold the results of even one run."""
        sizes = {name: layout.nbytes // self.design.count for name, layout in self.results.items()}
        largest = max(sizes, key=sizes.__getitem__)
        own = [
            item for item in self.results[largest].sizes.items() if item[0] not in self.design.sizes
        ]
        shape = " x ".join(f"{dim} {size:,}" for dim, size in own)
        require_room(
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
        arrays = len(self.results) + len(self.sampled)
        run_bytes = self.nbytes // self.design.count
        return Chunks.choose(self.design.shape, self.job.chunk_runs, run_bytes, arrays)

    @property
    def files(self) -> int:
        """How many files and folders the finished store has."""
        sampled = len(self.sampled) and len(self.sampled) * self.chunks.counts[-1]
        arrays = len(self.results) + len(self.sampled)
        return (
            len(self.results) * len(self.chunks)
            + sampled
            + 2 * arrays
            + 4 * len(self.coordinates)
            + 3
        )

    def frame(self) -> "xr.Dataset":
        """The dataset before any run."""
        import xarray as xr

        known = {name: (c.dim, c.values, c.attrs) for name, c in self.coordinates.items()}
        shared = [name for name, c in self.coordinates.items() if c.is_data]
        return xr.Dataset(coords=known, attrs=self.attrs).reset_coords(shared)

    def compute(self, region: Region) -> Arrays:
        shape = tuple(part.stop - part.start for part in region)
        results = self.job(self.design.runs(region))
        return {
            name: results[name]
            .reshape(shape + layout.shape[len(shape) :])
            .astype(layout.dtype, copy=False)
            for name, layout in self.results.items()
        }

    def inputs(self, region: Region) -> Arrays:
        """A region's sampled values."""
        sampled = self.design.sampled(region).items()
        return {variable_name(key): values for key, values in sampled if values.ndim == 1}

    def _describe(self, key: str) -> dict[str, str]:
        return {"long_name": text} if (text := self.descriptions.get(key)) else {}
