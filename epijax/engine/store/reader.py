"""Opening a store, finished or not, so that damage is an error and never a number.

A *store* is a zarr folder of results, with a file for each *chunk* of runs in each array. A chunk's
`status` file is written last, so it *promises* that the chunk's other files exist. The store's
*mark* is a file that vanishes if the store is replaced. Pictures, tables, sensitivity indices and
`epijax.run` all read through this module.
"""

import os
import shlex
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import LocalStore

from epijax.engine.store.array_files import read_arrays
from epijax.engine.store.identity import read_array_metadata
from epijax.engine.store.inventory import Inventory
from epijax.engine.store.mark import find_mark
from epijax.errors import DamagedStoreError


def open_store(source: str | os.PathLike[str] | xr.Dataset) -> xr.Dataset:
    """Return the store at a path as a lazy dataset, or return a dataset as it is.

    The lazy dataset does not use dask, and reads only the chunks that are indexed.
    """
    return source if isinstance(source, xr.Dataset) else open_checked(Path(source), chunks=None)


def open_checked(path: Path, **options: Any) -> xr.Dataset:
    """Open a store with `xarray.open_zarr` and these options, checking each chunk as it is read.

    Runs that are finished after this moment keep the status `not_run` in the dataset.
    """
    # A slice that the user saved keeps the attributes, but not the layout that the checks need.
    status = read_arrays(path).get("status")
    can_check = status is not None and status.is_filled_by_runs
    files = _CheckedFiles(path) if can_check else LocalStore(path, read_only=True)
    consolidated = bool(read_array_metadata(path))
    options |= {"consolidated": consolidated, "decode_timedelta": False}
    try:
        return xr.open_zarr(files, **options)
    except ValueError:  # Release 0.2 stored dates of any century in a form that needs this.
        return xr.open_zarr(files, decode_times=xr.coders.CFDatetimeCoder(time_unit="s"), **options)


class _CheckedFiles(LocalStore):
    """A zarr store of local files that raises a `DamagedStoreError` for a lost or changed chunk.

    Left to itself, zarr reads a lost chunk as NaN. Here a *key* is a file's path within the store.
    """

    def __init__(self, root: Path, *, read_only: bool = True) -> None:
        super().__init__(root.absolute(), read_only=read_only)
        self._mark, self._inventory = find_mark(self.root), Inventory(self.root)
        self._promised = self._inventory.promised()
        self._promised_status_keys = self._inventory.expected_keys(
            self._inventory.arrays["status"], self._promised
        )

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        """Return the content of the file `key`, once it is checked; None if there is none."""
        found = await super().get(key, prototype or default_buffer_prototype(), byte_range)
        return self._checked(key, found, whole=byte_range is None)

    def get_sync(
        self,
        key: str,
        *,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        """Do as `get` does, without an event loop. Zarr's `FusedCodecPipeline` calls this."""
        found = super().get_sync(key, prototype=prototype, byte_range=byte_range)
        return self._checked(key, found, whole=byte_range is None)

    def _checked(self, key: str, found: Buffer | None, *, whole: bool) -> Buffer | None:
        """Return what was `found` in the file `key`, or raise an error if the store is damaged.

        The content is checked only if the `whole` file was read. A `status` that was written after
        the store was opened is hidden.
        """
        array = self._inventory.arrays.get(key.partition("/")[0])
        if array is None or array.position(key) is None:
            return found
        if key.startswith("status/") and key not in self._promised_status_keys:
            return None  # It was finished after opening, so its values may have been read as NaN.
        if self._mark and not self._mark.exists():
            raise DamagedStoreError(f"{self.root} was replaced or deleted after it was opened")
        if found is None and key in self._inventory.expected_keys(array, self._promised):
            raise self._damage_error(f"{key} is absent")
        if found is not None and whole and not array.is_sound(found.to_bytes()):
            raise self._damage_error(f"{key} is not what was written")
        return found

    def _damage_error(self, fault: str) -> DamagedStoreError:
        """Return the error that names this fault, and the command that shows how to mend it."""
        return DamagedStoreError(
            f"{self.root} is damaged: {fault}. To see how to mend it, run: "
            f"epijax status --verify {shlex.quote(str(self.root))}"
        )
