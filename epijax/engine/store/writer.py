"""Filling a zarr store so that a kill or a power cut at any moment leaves it sound."""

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
from epijax.engine.store.identity import differences, require_store
from epijax.engine.store.layout import label_again
from epijax.engine.store.mark import find_mark, make_mark
from epijax.engine.store.progress import Progress
from epijax.engine.store.reader import open_checked
from epijax.errors import BrokenRunError, InputError
from epijax.status import Status


class Store:
    """A `Sink` on disk. Its metadata never changes, and a chunk's `status` is written last.

    Opening it restores lost coordinates, which take no runs. A pickled copy writes only to the very
    store that the original opened.
    """

    def __init__(self, path: Path, plan: Plan) -> None:
        self.path, self.plan, self._mark = path, plan, find_mark(path)
        progress = self._progress = Progress(path)
        self.chunks = progress.chunks
        stored = require_store(path)
        lost = progress.absent(progress.labels + progress.sampled)
        undescribed = progress.undescribed()
        foreign = not self._mark or stored["versions"] != plan.attrs["versions"]
        if foreign and (lost or undescribed or not progress.all_finished()):
            self._check_layout()
            self._mark = self._mark or make_mark(path)
        # After the mark is known, so that the mark stands for a store of this spec.
        if differences(require_store(path), plan.attrs):
            raise self._replaced()
        if lost or undescribed:
            self._restore(lost, undescribed)

    def finished(self, chunks: range) -> dict[int, Counter[Status]]:
        return self._progress.finished(chunks)

    def write(self, region: Region, arrays: Arrays) -> Callable[[], None]:
        place, drafts = self._place(region), Drafts()
        with self._writing(drafts):
            for array in self._progress.results:
                drafts.add(self.path / array.key(place), *array.encode(arrays[array.name]))
            shared = {self.path / a.key(place[-1:]): a for a in self._progress.sampled}
            inputs = {} if all(map(Path.exists, shared)) else self.plan.inputs(region)
            for file, array in shared.items() if inputs else ():
                drafts.add(file, *array.encode(inputs[array.name]))
        status = self.path / self._progress.arrays["status"].key(place)
        data = [file for file in drafts.files if file != status]
        return lambda: self._publish(drafts, data, [status])

    def read(self, name: str, region: Region) -> np.ndarray:
        array = self._progress.arrays[name]
        values = array.decode((self.path / array.key(self._place(region))).read_bytes())
        return np.asarray(values[tuple(slice(part.stop - part.start) for part in region)])

    def dataset(self) -> xr.Dataset:
        data = open_checked(self.path)
        self._check_mark()
        return data

    def close(self) -> None:
        """Delete what killed writers left."""
        self._check_mark()
        for file in self.path.glob("*/**/*.partial"):
            file.unlink(missing_ok=True)

    def _place(self, region: Region) -> list[int]:
        return [part.start // step for part, step in zip(region, self.chunks.chunk, strict=True)]

    def _restore(self, lost: Sequence[str], undescribed: Sequence[StoredArray]) -> None:
        files = {f"{a.name}/zarr.json": json.dumps(a.metadata, indent=2) for a in undescribed}
        drafts = Drafts()
        with self._writing(drafts):
            for key in [*files, *lost]:
                array, file = self._progress.arrays[key.partition("/")[0]], self.path / key
                for folder in reversed(Path(key).parents[:-1]):
                    (self.path / folder).mkdir(exist_ok=True)
                    sync((self.path / folder).parent)
                if key in files:
                    drafts.add(file, files[key].encode())
                elif array.by_runs and (place := array.place(key)):
                    inputs = self.plan.inputs(self.chunks.region(place[0]))
                    drafts.add(file, *array.encode(inputs[array.name]))
                elif content := label_again(self.plan, array):
                    drafts.add(file, content)
                else:
                    raise self._incompatible(array)
        self._publish(drafts, drafts.files)

    def _publish(self, drafts: Drafts, *batches: Sequence[Path]) -> None:
        try:
            with self._writing(drafts):
                # The drafts lie in the marked store, so they cannot be renamed into a later one.
                self._check_mark()
                drafts.publish(*batches)
        except FileNotFoundError:
            # Another process with the same chunks may have finished and deleted our drafts.
            if not all(file.exists() for file in drafts.files):
                raise

    @contextmanager
    def _writing(self, drafts: Drafts) -> Iterator[None]:
        self._check_mark()
        try:
            yield
        except Exception:
            drafts.discard()
            self._check_mark()
            raise

    def _check_mark(self) -> None:
        if self._mark and not self._mark.exists():
            raise self._replaced()

    def _check_layout(self) -> None:
        """Another version of epijax may have made other arrays of the same spec."""
        layouts = self.plan.results | self.plan.sampled
        for array in self._progress.results + self._progress.sampled:
            layout = layouts.get(array.name)
            if not layout or (tuple(layout.sizes), layout.shape) != (array.dims, array.shape):
                raise self._incompatible(array)
        for array in self._progress.labels:
            label, file = self.plan.coordinates.get(array.name), self.path / array.key()
            if label and label.values.dtype.kind == "f" and file.exists():
                if not array.is_sound(content := file.read_bytes()):
                    continue
                old, new = array.decode(content), label.values
                if old.shape != new.shape or not np.allclose(old, new, 1e-12, 0, equal_nan=True):
                    raise self._incompatible(array)

    def _replaced(self) -> BrokenRunError:
        return BrokenRunError(f"{self.path} was replaced or deleted while this job was filling it")

    def _incompatible(self, array: StoredArray) -> InputError:
        return InputError(
            f"{self.path} holds another `{array.name}` than this version of epijax makes of the "
            "spec, so it cannot be resumed. Choose another --out, or pass --overwrite to delete it "
            "and start again."
        )
