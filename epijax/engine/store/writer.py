"""Filling a zarr store so that a kill or a power cut at any moment leaves it sound.

A *plan* says what to compute for which *runs* (sets of parameter values). The runs are cut into
*chunks*. A chunk covers a *region*, a slice along each dimension of the runs, and has one file in
each array. Files are written as *drafts* under temporary names, and then renamed. A chunk's
`status` is renamed last, and the store's metadata never changes, so many processes can write
without locks. The store's *mark*, a file with a random name, vanishes if the store is replaced
meanwhile.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from epijax.engine.design.design import Region
from epijax.engine.job import Arrays
from epijax.engine.plan import Plan
from epijax.engine.store.array_files import StoredArray
from epijax.engine.store.disk import Drafts, sync
from epijax.engine.store.identity import obstacles_to_resuming, require_store
from epijax.engine.store.inventory import Inventory
from epijax.engine.store.layout import coordinate_file
from epijax.engine.store.mark import find_mark, make_mark
from epijax.engine.store.reader import open_checked
from epijax.errors import BrokenRunError, InputError
from epijax.status import Status


class StoreSink:
    """Writes a plan's results to an existing store. It implements the protocol `Sink`.

    A pickled copy, as on a dask worker, writes only to the very store that the original opened.
    """

    def __init__(self, path: Path, plan: Plan) -> None:
        """Open the store, check that it suits the plan, and restore any lost coordinates."""
        self.path, self.plan, self._mark = path, plan, find_mark(path)
        inventory = self._inventory = Inventory(path)
        self.chunks = inventory.chunks
        stored = require_store(path)
        lost_keys = inventory.absent_keys(inventory.coordinates + inventory.sampled)
        lost_metadata = inventory.arrays_without_metadata()
        from_other_versions = not self._mark or stored["versions"] != plan.attrs["versions"]
        if from_other_versions and (lost_keys or lost_metadata or not inventory.all_finished()):
            self._require_same_layout()
            self._mark = self._mark or make_mark(path)
        # Check again: the store may have been replaced by another job's before its mark was read.
        if obstacles_to_resuming(require_store(path), plan.attrs):
            raise self._replaced_error()
        if lost_keys or lost_metadata:
            self._restore(lost_keys, lost_metadata)

    def finished(self, chunks: range) -> dict[int, Counter[Status]]:
        """Return each of these chunks that has all its results, with its count of each status."""
        return self._inventory.finished(chunks)

    def write(self, region: Region, arrays: Arrays) -> Callable[[], None]:
        """Write a chunk's files as drafts, and return the function that publishes them."""
        position, drafts = self._position(region), Drafts()
        with self._writing(drafts):
            for array in self._inventory.results:
                drafts.add(self.path / array.key(position), *array.encode(arrays[array.name]))
            # Chunks at other points of the grid share these files, and may have written them.
            sampled = {
                self.path / array.key(position[-1:]): array for array in self._inventory.sampled
            }
            if not all(file.exists() for file in sampled):
                values = self.plan.sampled_values(region)
                for file, array in sampled.items():
                    drafts.add(file, *array.encode(values[array.name]))
        status = self.path / self._inventory.arrays["status"].key(position)
        data = [file for file in drafts.files if file != status]
        return lambda: self._publish(drafts, data, [status])

    def read(self, name: str, region: Region) -> np.ndarray:
        """Return one variable's values in a finished chunk."""
        array = self._inventory.arrays[name]
        values = array.decode((self.path / array.key(self._position(region))).read_bytes())
        return np.asarray(values[tuple(slice(part.stop - part.start) for part in region)])

    def dataset(self) -> xr.Dataset:
        """Return the store as a lazy dataset that checks what it reads."""
        data = open_checked(self.path)
        self._require_same_store()
        return data

    def close(self) -> None:
        """Delete the drafts that killed writers left."""
        self._require_same_store()
        for file in self.path.glob("*/**/*.partial"):
            file.unlink(missing_ok=True)

    def _position(self, region: Region) -> list[int]:
        """Return the index, along each dimension of the runs, of the chunk that covers `region`."""
        return [part.start // step for part, step in zip(region, self.chunks.chunk, strict=True)]

    def _restore(self, lost_keys: Sequence[str], lost_metadata: Sequence[StoredArray]) -> None:
        """Rewrite the lost files that need no solving: coordinates, sampled values and metadata.

        Args:
            lost_keys: The paths, within the store, of chunks of coordinates or sampled values.
            lost_metadata: The arrays that have lost their own zarr.json.
        """
        metadata = {
            f"{array.name}/zarr.json": json.dumps(array.metadata, indent=2)
            for array in lost_metadata
        }
        drafts = Drafts()
        with self._writing(drafts):
            for key in [*metadata, *lost_keys]:
                array, file = self._inventory.arrays[key.partition("/")[0]], self.path / key
                for folder in reversed(Path(key).parents[:-1]):
                    (self.path / folder).mkdir(exist_ok=True)
                    sync((self.path / folder).parent)
                if key in metadata:
                    drafts.add(file, metadata[key].encode())
                elif array.is_filled_by_runs and (position := array.position(key)):
                    # The sample is the last dimension, so chunk k of the runs has its chunk k.
                    values = self.plan.sampled_values(self.chunks.region(position[0]))
                    drafts.add(file, *array.encode(values[array.name]))
                elif content := coordinate_file(self.plan, array):
                    drafts.add(file, content)
                else:
                    raise self._incompatible_error(array)
        self._publish(drafts, drafts.files)

    def _publish(self, drafts: Drafts, *batches: Sequence[Path]) -> None:
        """Rename the drafts into place, one batch of files after another."""
        try:
            with self._writing(drafts):
                # The drafts lie in the marked store, so they cannot be renamed into a later one.
                self._require_same_store()
                drafts.publish(*batches)
        except FileNotFoundError:
            # Another process with the same chunks may have finished and deleted our drafts.
            if not all(file.exists() for file in drafts.files):
                raise

    @contextmanager
    def _writing(self, drafts: Drafts) -> Iterator[None]:
        """If the code inside fails, discard the drafts, and say so if the store was replaced."""
        self._require_same_store()
        try:
            yield
        except Exception:
            drafts.discard()
            self._require_same_store()
            raise

    def _require_same_store(self) -> None:
        """Raise a `BrokenRunError` if the store was deleted or replaced after it was opened."""
        if self._mark and not self._mark.exists():
            raise self._replaced_error()

    def _require_same_layout(self) -> None:
        """Refuse a store whose shapes or numeric coordinates are not those of the plan.

        Another version of epijax may have made other arrays of the same spec.
        """
        layouts = self.plan.results | self.plan.sampled
        for array in self._inventory.results + self._inventory.sampled:
            layout = layouts.get(array.name)
            if not layout or (tuple(layout.sizes), layout.shape) != (array.dims, array.shape):
                raise self._incompatible_error(array)
        for array in self._inventory.coordinates:
            coordinate, file = self.plan.coordinates.get(array.name), self.path / array.key()
            if not (coordinate and coordinate.values.dtype.kind == "f" and file.exists()):
                continue
            content = file.read_bytes()
            if not array.is_sound(content):
                continue
            old, new = array.decode(content), coordinate.values
            if old.shape != new.shape or not np.allclose(old, new, 1e-12, 0, equal_nan=True):
                raise self._incompatible_error(array)

    def _replaced_error(self) -> BrokenRunError:
        """Return the error for a store that is no longer the one that was opened."""
        return BrokenRunError(f"{self.path} was replaced or deleted while this job was filling it")

    def _incompatible_error(self, array: StoredArray) -> InputError:
        """Return the error for a stored array that this version of epijax lays out differently."""
        return InputError(
            f"{self.path} holds another `{array.name}` than this version of epijax makes of the "
            "spec, so it cannot be resumed. Choose another --out, or pass --overwrite to delete it "
            "and start again."
        )
