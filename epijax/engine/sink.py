"""Where results go, and the sink that keeps them in memory."""

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from epijax.engine.design.chunks import Chunks
from epijax.engine.design.design import Region
from epijax.engine.job import Arrays
from epijax.engine.memory import usable_memory
from epijax.engine.plan import Plan
from epijax.errors import InputError
from epijax.status import Status
from epijax.text import in_bytes

if TYPE_CHECKING:
    import xarray as xr


class Sink(Protocol):
    plan: Plan
    chunks: Chunks

    def finished(self, chunks: range) -> dict[int, Counter[Status]]:
        """Those of the chunks that are already there, each with its count of statuses."""

    def write(self, region: Region, arrays: Arrays) -> Callable[[], None]:
        """Take a chunk. It counts once the function given back is called, which may wait long."""

    def read(self, name: str, region: Region) -> np.ndarray:
        """One variable's values in a chunk that is done."""

    def close(self) -> None:
        """Called once every chunk is there."""

    def dataset(self) -> "xr.Dataset": ...


def count_statuses(status: np.ndarray) -> Counter[Status]:
    counts = np.bincount(np.ravel(status))
    return Counter({Status(code): int(count) for code, count in enumerate(counts) if count})


class MemorySink:
    """A `Sink` of NumPy arrays."""

    def __init__(self, plan: Plan) -> None:
        if plan.nbytes > 0.8 * (memory := usable_memory()):
            raise InputError(
                f"the results of {plan.design.count:,} runs take {in_bytes(plan.nbytes)}, and this "
                f"process may use {in_bytes(memory)} of memory; give a path to stream them to"
            )
        self.plan, self.chunks = plan, plan.chunks
        layouts = plan.results | plan.sampled
        self._arrays = {name: np.empty(a.shape, a.dtype) for name, a in layouts.items()}

    def finished(self, chunks: range) -> dict[int, Counter[Status]]:
        return {}

    def write(self, region: Region, arrays: Arrays) -> Callable[[], None]:
        for name, array in arrays.items():
            self._arrays[name][region] = array
        if not any(part.start for part in region[:-1]):
            for name, values in self.plan.inputs(region).items():
                self._arrays[name][region[-1]] = values
        return lambda: None

    def read(self, name: str, region: Region) -> np.ndarray:
        return np.asarray(self._arrays[name][region])

    def close(self) -> None:
        pass

    def dataset(self) -> "xr.Dataset":
        plan = self.plan
        variables = {
            name: (tuple(layout.sizes), self._arrays[name], layout.attrs)
            for name, layout in (plan.results | plan.sampled).items()
        }
        return plan.frame().assign(variables).set_coords(list(plan.sampled))
