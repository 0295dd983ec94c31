"""Reading a store, finished or not."""

import os
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from epijax.engine.chunks import Chunks
from epijax.engine.identity import require_store
from epijax.engine.sink import count_statuses
from epijax.status import Status


def open_store(source: str | os.PathLike[str] | xr.Dataset) -> xr.Dataset:
    """The store as a lazy dataset, without dask: only what is indexed gets read."""
    if isinstance(source, xr.Dataset):
        return source
    require_store(Path(source))
    return xr.open_zarr(_local(Path(source)), chunks=None, decode_timedelta=False)


def _local(path: Path) -> zarr.storage.LocalStore:
    return zarr.storage.LocalStore(path, read_only=True)


class Progress:
    """Which chunks of a store are finished. Only `status` can tell, since it is written last."""

    def __init__(self, path: Path) -> None:
        require_store(path)
        self._folder = path / "status"
        self._status = zarr.open_array(_local(path), path="status", mode="r")
        self.chunks = Chunks(self._status.shape, self._status.chunks)

    def finished(self, chunks: range) -> dict[int, Counter[Status]]:
        found = {}
        for file in self._folder.iterdir():
            prefix, *place = file.name.split(".")
            if prefix == "c" and all(map(str.isdigit, place)):
                index = (
                    int(np.ravel_multi_index([*map(int, place)], self.chunks.counts))
                    if place
                    else 0
                )
                if index in chunks and (counts := self.counts(index)):
                    found[index] = counts
        return found

    def counts(self, index: int) -> Counter[Status] | None:
        """A chunk's count of statuses, or None if it is unfinished or its status is damaged."""
        try:
            counts = count_statuses(np.asarray(self._status[self.chunks.region(index)]))
        except (RuntimeError, ValueError):
            return None
        return None if Status.NOT_RUN in counts else counts
