"""What a store holds and what it lacks, for resuming, reading and `epijax status`.

A *store* is a zarr folder of results. Its *runs* (sets of parameter values) are cut into *chunks*,
and each chunk has a file in every array of results. A chunk has a *position*, such as (0, 3), and a
flat *index*. A file's *key* is its path from the top of the store, such as `I/c.0.3.0`. A chunk's
`status` file is written last, so it is a *promise* that its other files exist.
"""

import json
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from epijax.engine.design.chunks import Chunks
from epijax.engine.sink import count_statuses
from epijax.engine.store.array_files import ChunkPosition, StoredArray, read_arrays
from epijax.errors import InputError
from epijax.status import Status


class Inventory:
    """The arrays of one store, with methods that look at which of their files are there now.

    Attributes:
        path: The store's folder.
        arrays: All its arrays, by name.
        chunks: How its runs are cut up.
        results: The arrays with a file for each chunk, `status` among them.
        sampled: The arrays of sampled parameter values. These lie along the sample alone, so chunks
            at different points of the grid share one file.
        coordinates: The arrays that are written whole when the store is created.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.arrays = path, read_arrays(path)
        if "status" not in self.arrays:
            raise InputError(f"{path} is not a whole epijax store: it has no `status`")
        status = self._status = self.arrays["status"]
        self.chunks = Chunks(status.shape, status.chunk)
        filled = [array for array in self.arrays.values() if array.is_filled_by_runs]
        sampled_names = status.metadata["attributes"].get("coordinates", "").split()
        self.sampled = [array for array in filled if array.name in sampled_names]
        self.results = [array for array in filled if array.name not in sampled_names]
        self.coordinates = [
            array
            for array in self.arrays.values()
            if status.is_filled_by_runs
            and not array.is_filled_by_runs
            and array.shape == array.chunk
        ]

    def promised(self) -> dict[int, ChunkPosition]:
        """Return the position of each chunk that has a `status` file, by the chunk's index."""
        counts, promised = self.chunks.counts, {}
        for key in self._keys_present(self._status):
            position = self._status.position(key)
            if position is not None:
                index = int(np.ravel_multi_index(position, counts)) if position else 0
                promised[index] = position
        return promised

    def finished(self, chunks: range) -> dict[int, Counter[Status]]:
        """Return each of these chunks that has all its results, with its count of each status."""
        positions = {
            index: position for index, position in self.promised().items() if index in chunks
        }
        if not positions:
            return {}
        for array in self.results:
            present = self._keys_present(array)
            positions = {index: at for index, at in positions.items() if array.key(at) in present}
        counted = {
            index: self._count_statuses(index, position) for index, position in positions.items()
        }
        return {index: counts for index, counts in counted.items() if counts}

    def all_finished(self) -> bool:
        """Return whether every chunk has all its results."""
        count = len(self.chunks)
        return len(self.promised()) == count and len(self.finished(range(count))) == count

    def expected_keys(self, array: StoredArray, promised: dict[int, ChunkPosition]) -> set[str]:
        """Return the keys of an array's chunks that should exist, given the `promised` chunks."""
        if array in self.results:
            return {array.key(position) for position in promised.values()}
        if array in self.sampled:
            return {array.key(position[-1:]) for position in promised.values()}
        if array not in self.coordinates:
            return set()
        # Stores without checksums have no file for a lone zero, such as the date of a single row.
        zero = array.shape == (1,) and array.metadata["fill_value"] == 0 and not array.has_checksum
        return set() if zero else {array.key()}

    def absent_keys(self, arrays: list[StoredArray] | None = None) -> list[str]:
        """Return the keys of chunks that should exist but do not, in `arrays` (default: all)."""
        promised = self.promised()
        return sorted(
            key
            for array in (self.arrays.values() if arrays is None else arrays)
            for key in self.expected_keys(array, promised) - self._keys_present(array)
        )

    def arrays_without_metadata(self) -> list[StoredArray]:
        """Return the arrays that have lost the zarr.json in their own folder."""
        return [
            array
            for array in self.arrays.values()
            if not (self.path / array.name / "zarr.json").exists()
        ]

    def files(self) -> Iterator[tuple[StoredArray, str]]:
        """Yield the array and the key of each chunk and each array's zarr.json that is there."""
        for array in self.arrays.values():
            for key in sorted(self._keys_present(array)):
                if array.position(key) is not None or key == f"{array.name}/zarr.json":
                    yield array, key

    def is_sound(self, array: StoredArray, key: str) -> bool:
        """Read one of an array's files, and return whether it is as it was written."""
        try:
            content = (self.path / key).read_bytes()
            if key.endswith("/zarr.json"):
                # Attributes are not compared, since the user may have added some.
                found, ignored = json.loads(content), {"attributes": None}
                return isinstance(found, dict) and found | ignored == {**array.metadata, **ignored}
            return array.is_sound(content)
        except PermissionError:
            raise
        except (OSError, ValueError):
            return False

    def _keys_present(self, array: StoredArray) -> set[str]:
        """Return the keys of all the files in an array's folder."""
        prefix_length = len(str(self.path / array.name))
        return {
            f"{array.name}{folder[prefix_length:].replace(os.sep, '/')}/{name}"
            for folder, _, names in os.walk(self.path / array.name, onerror=_raise_unless_absent)
            for name in names
        }

    def _count_statuses(self, index: int, position: ChunkPosition) -> Counter[Status] | None:
        """Count a chunk's runs by status; None if the file is lost, damaged or has a NOT_RUN."""
        inside = tuple(slice(part.stop - part.start) for part in self.chunks.region(index))
        try:
            content = (self.path / self._status.key(position)).read_bytes()
            counts = count_statuses(self._status.decode(content)[inside])
        except (FileNotFoundError, ValueError):
            return None
        return None if Status.NOT_RUN in counts else counts


def _raise_unless_absent(error: OSError) -> None:
    """Raise an error of `os.walk`, unless it only says that a folder does not exist."""
    if not isinstance(error, FileNotFoundError):
        raise error
