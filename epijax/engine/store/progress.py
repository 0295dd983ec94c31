"""What a store holds, and what it should hold but does not."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from epijax.engine.design.chunks import Chunks
from epijax.engine.sink import count_statuses
from epijax.engine.store.array_files import Place, StoredArray, read_arrays
from epijax.errors import InputError
from epijax.status import Status


class Progress:
    """A store's files, by their keys.

    A chunk's `status` file is written last, so it is a promise that the chunk's other files exist.

    Attributes:
        results: The arrays with a file for each chunk, `status` among them.
        sampled: The coordinates along `sample`. Chunks that differ only in the grid share a file.
        labels: The arrays that are written whole when the store is laid out.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.arrays = path, read_arrays(path)
        if "status" not in self.arrays:
            raise InputError(f"{path} is not a whole epijax store: it has no `status`")
        status = self._status = self.arrays["status"]
        self.chunks = Chunks(status.shape, status.chunk)
        by_runs = [array for array in self.arrays.values() if array.by_runs]
        inputs = status.metadata["attributes"].get("coordinates", "").split()
        self.sampled = [array for array in by_runs if array.name in inputs]
        self.results = [array for array in by_runs if array.name not in inputs]
        self.labels = [
            array
            for array in self.arrays.values()
            if status.by_runs and not array.by_runs and array.shape == array.chunk
        ]

    def promised(self) -> dict[int, Place]:
        """The chunks that have a `status` file, by their numbers."""
        keys = self._listing(self._status)
        places = [place for key in keys if (place := self._status.place(key)) is not None]
        counts = self.chunks.counts
        return {int(np.ravel_multi_index(p, counts)) if p else 0: p for p in places}

    def finished(self, chunks: range) -> dict[int, Counter[Status]]:
        """Those of the chunks that have all their results, each with its count of statuses."""
        places = {index: place for index, place in self.promised().items() if index in chunks}
        for array in self.results if places else ():
            there = self._listing(array)
            places = {index: place for index, place in places.items() if array.key(place) in there}
        counted = {index: self._counts(index, place) for index, place in places.items()}
        return {index: counts for index, counts in counted.items() if counts}

    def all_finished(self) -> bool:
        count = len(self.chunks)
        return len(self.promised()) == count and len(self.finished(range(count))) == count

    def expected(self, array: StoredArray, promised: dict[int, Place]) -> set[str]:
        """The chunks of an array that should exist."""
        if array in self.results:
            return {array.key(place) for place in promised.values()}
        if array in self.sampled:
            return {array.key(place[-1:]) for place in promised.values()}
        if array not in self.labels:
            return set()
        # Stores without checksums have no file for a lone zero, such as the date of a single row.
        zero = array.shape == (1,) and array.metadata["fill_value"] == 0 and not array.has_checksum
        return set() if zero else {array.key()}

    def absent(self, arrays: list[StoredArray] | None = None) -> list[str]:
        """The chunks, of these arrays or of all, that should exist and do not."""
        promised = self.promised()
        return sorted(
            key
            for array in (self.arrays.values() if arrays is None else arrays)
            for key in self.expected(array, promised) - self._listing(array)
        )

    def undescribed(self) -> list[StoredArray]:
        """The arrays that have lost their own copy of their metadata."""
        return [a for a in self.arrays.values() if not (self.path / a.name / "zarr.json").exists()]

    def files(self) -> Iterator[tuple[StoredArray, str]]:
        """Every chunk and every array's metadata that is there."""
        for array in self.arrays.values():
            for key in sorted(self._listing(array)):
                if array.place(key) is not None or key == f"{array.name}/zarr.json":
                    yield array, key

    def is_sound(self, array: StoredArray, key: str) -> bool:
        try:
            content = (self.path / key).read_bytes()
            if key.endswith("/zarr.json"):
                # The user may have added attributes.
                own, unsaid = json.loads(content), {"attributes": None}
                return isinstance(own, dict) and own | unsaid == {**array.metadata, **unsaid}
            return array.is_sound(content)
        except PermissionError:
            raise
        except (OSError, ValueError):
            return False

    def _listing(self, array: StoredArray) -> set[str]:
        top = len(str(self.path / array.name))
        return {
            f"{array.name}{folder[top:].replace(os.sep, '/')}/{name}"
            for folder, _, names in os.walk(self.path / array.name, onerror=_unless_absent)
            for name in names
        }

    def _counts(self, index: int, place: Place) -> Counter[Status] | None:
        """None if the status is damaged."""
        inside = tuple(slice(part.stop - part.start) for part in self.chunks.region(index))
        try:
            content = (self.path / self._status.key(place)).read_bytes()
            counts = count_statuses(self._status.decode(content)[inside])
        except (FileNotFoundError, ValueError):
            return None
        return None if Status.NOT_RUN in counts else counts


def _unless_absent(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error
