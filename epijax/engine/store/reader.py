"""Reading a store, finished or not, so that damage is an error and never a number."""

import os
import shlex
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import LocalStore

from epijax.engine.store.array_files import read_arrays
from epijax.engine.store.identity import read_metadata
from epijax.engine.store.mark import find_mark
from epijax.engine.store.progress import Progress
from epijax.errors import DamagedStoreError


def open_store(source: str | os.PathLike[str] | xr.Dataset) -> xr.Dataset:
    """The store as a lazy dataset, without dask: only what is indexed gets read."""
    return source if isinstance(source, xr.Dataset) else open_checked(Path(source), chunks=None)


def open_checked(path: Path, **options: Any) -> xr.Dataset:
    """`xarray.open_zarr`, for the chunks that are done at this moment."""
    # A slice that the user saved keeps the attributes, but not the layout that the checks need.
    status = read_arrays(path).get("status")
    files = _Checked(path) if status and status.by_runs else LocalStore(path, read_only=True)
    consolidated = bool(read_metadata(path))
    options |= {"consolidated": consolidated, "decode_timedelta": False}
    try:
        return xr.open_zarr(files, **options)
    except ValueError:  # Release 0.2 stored dates of any century in a form that needs this.
        return xr.open_zarr(files, decode_times=xr.coders.CFDatetimeCoder(time_unit="s"), **options)


class _Checked(LocalStore):
    """Left to itself, zarr reads a lost chunk as NaN."""

    def __init__(self, root: Path, *, read_only: bool = True) -> None:
        super().__init__(root.absolute(), read_only=read_only)
        self._mark, self._progress = find_mark(self.root), Progress(self.root)
        self._promised = self._progress.promised()
        self._done = self._progress.expected(self._progress.arrays["status"], self._promised)

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        found = await super().get(key, prototype or default_buffer_prototype(), byte_range)
        return self._checked(key, found, whole=byte_range is None)

    def get_sync(
        self,
        key: str,
        *,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        """What zarr's `FusedCodecPipeline` calls in place of `get`."""
        found = super().get_sync(key, prototype=prototype, byte_range=byte_range)
        return self._checked(key, found, whole=byte_range is None)

    def _checked(self, key: str, found: Buffer | None, *, whole: bool) -> Buffer | None:
        """What was found under the key, unless it is a chunk that is lost, changed or too new."""
        array = self._progress.arrays.get(key.partition("/")[0])
        if array is None or array.place(key) is None:
            return found
        if key.startswith("status/") and key not in self._done:
            return None  # Done too late: its values may already have been read as NaN.
        if self._mark and not self._mark.exists():
            raise DamagedStoreError(f"{self.root} was replaced or deleted after it was opened")
        if found is None and key in self._progress.expected(array, self._promised):
            raise self._damaged(f"{key} is absent")
        if found is not None and whole and not array.is_sound(found.to_bytes()):
            raise self._damaged(f"{key} is not what was written")
        return found

    def _damaged(self, fault: str) -> DamagedStoreError:
        return DamagedStoreError(
            f"{self.root} is damaged: {fault}. To see how to mend it, run: "
            f"epijax status --verify {shlex.quote(str(self.root))}"
        )
