"""Creating and filling a zarr store so that a kill at any moment leaves it sound."""

import glob
import shutil
import uuid
import warnings
from collections import Counter
from pathlib import Path

import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from epijax.engine.design import Region
from epijax.engine.job import Arrays
from epijax.engine.plan import Layout, Plan
from epijax.engine.reader import Progress
from epijax.errors import InputError
from epijax.status import Status


class Store:
    """A `Sink` on disk. Its metadata never changes after `create`, and `status` is written last."""

    def __init__(self, path: Path, plan: Plan) -> None:
        self.path, self.plan, self._progress = path, plan, Progress(path)
        self.chunks = self._progress.chunks
        self._inode = path.stat().st_ino

    def finished(self, chunks: range) -> dict[int, Counter[Status]]:
        return self._progress.finished(chunks)

    def write(self, region: Region, arrays: Arrays) -> None:
        results = {name: array for name, array in arrays.items() if name != "status"}
        try:
            self._put(region, results)
            self._put(region, {"status": arrays["status"]})
        except FileNotFoundError:
            # A twin of this process may have finished the store and swept up our partial file.
            if len(self.finished(range(len(self.chunks)))) < len(self.chunks):
                raise

    def dataset(self) -> xr.Dataset:
        return xr.open_zarr(_local(self.path), decode_timedelta=False)

    def close(self) -> None:
        """Delete what killed writers left."""
        for file in self.path.glob("*/*.partial"):
            file.unlink(missing_ok=True)

    def _put(self, region: Region, arrays: Arrays) -> None:
        if self.path.stat().st_ino != self._inode:
            raise OSError(f"{self.path} was replaced while this process was filling it")
        layouts = self.plan.results | self.plan.sampled
        data = xr.Dataset({name: (tuple(layouts[name].sizes), a) for name, a in arrays.items()})
        places = dict(zip(self.plan.design.sizes, region, strict=True))
        data.to_zarr(_local(self.path), mode="r+", region=places, write_empty_chunks=True)


def create(path: Path, plan: Plan, *, replace: bool) -> None:
    """Lay out the store beside `path` and rename it into place, unless another process is first."""
    draft, old = (path.with_name(f"{_scratch(path)}{uuid.uuid4().hex}") for _ in range(2))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _lay_out(draft, plan)
        if replace:
            path.rename(old)
        draft.rename(path)
    except Exception:
        shutil.rmtree(draft, ignore_errors=True)
        if replace or not (path / "zarr.json").exists():
            raise
    for leftover in path.parent.glob(glob.escape(_scratch(path)) + "[0-9a-f]" * 32):
        shutil.rmtree(leftover, ignore_errors=True)


def _scratch(path: Path) -> str:
    return f".{path.name[:150]}.epijax-"


def _local(path: Path) -> zarr.storage.LocalStore:
    """Spelt out, so that no part of a path is taken for a URL."""
    return zarr.storage.LocalStore(path)


def _lay_out(path: Path, plan: Plan) -> None:
    encoding = {name: {"chunks": (len(c.values),)} for name, c in plan.coordinates.items()}
    plan.frame().to_zarr(_local(path), zarr_format=3, consolidated=False, encoding=encoding)
    group = zarr.open_group(_local(path), mode="r+")
    steps = dict(zip(plan.design.sizes, plan.chunks.chunk, strict=True))

    def add(name: str, layout: Layout, attrs: dict[str, str]) -> None:
        if (path / name).exists():
            raise InputError(f"this disk cannot tell {name!r} from the same name in another case")
        group.create_array(
            name,
            shape=layout.shape,
            chunks=tuple(steps.get(dim, size) for dim, size in layout.sizes.items()),
            dtype=layout.dtype,
            fill_value=layout.fill,
            compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=tuple(layout.sizes),
            attributes={**layout.attrs, **attrs},
        )

    for name, layout in plan.sampled.items():
        add(name, layout, {})
    for name, layout in plan.results.items():
        add(name, layout, {"coordinates": " ".join(plan.sampled)} if plan.sampled else {})
    with warnings.catch_warnings(action="ignore"):  # That this is an extension of the format.
        zarr.consolidate_metadata(_local(path))
