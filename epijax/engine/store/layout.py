"""Creating a store: a zarr folder with all its metadata and coordinates, and no results yet.

The *plan* describes the job: its arrays of results, their *chunks* (the boxes that are stored as
one file each), and the coordinates, such as the times, that are known before anything is computed.
`launch.py` calls this, and `writer.py` then fills the store.
"""

import glob
import json
import os
import shutil
import uuid
import warnings
from contextlib import suppress
from pathlib import Path

import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore, MemoryStore

from epijax.engine.plan import ArrayLayout, Plan
from epijax.engine.store.array_files import StoredArray
from epijax.engine.store.disk import sync
from epijax.engine.store.mark import make_mark
from epijax.engine.store.remote_dates import are_remote_dates, write_native_dates
from epijax.errors import InputError


def create_store(path: Path, plan: Plan, *, replace: bool) -> None:
    """Build an empty store in a hidden folder beside `path`, and rename it into place.

    So the store appears whole or not at all, and processes may race to create it: the first wins.
    Hidden folders that killed processes left are deleted.

    Args:
        path: Where the store goes. It may be an empty folder.
        plan: What the store is to hold.
        replace: Whether a store is there now. It is deleted only once the new one is in place.
    """
    draft, old = (path.with_name(f"{_scratch_prefix(path)}{uuid.uuid4().hex}") for _ in range(2))
    new_parents = next(count for count, parent in enumerate(path.parents) if parent.exists())
    changed_folders = path.parents[: new_parents + 1]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.mkdir()
        if path.is_dir():
            _copy_permissions(path, draft)
        _write_empty_store(draft, plan)
        make_mark(draft)  # A file with a random name, by which a replaced store is noticed.
        for entry in [*draft.rglob("*"), draft]:
            sync(entry)
        if replace:
            path.rename(old)
        draft.rename(path)
    except Exception:
        shutil.rmtree(draft, ignore_errors=True)
        if old.exists() and not path.exists():
            old.rename(path)
        # A store that another process has just put there is no failure.
        if replace or not (path / "zarr.json").exists():
            raise
    for folder in changed_folders:
        sync(folder)
    for leftover in path.parent.glob(glob.escape(_scratch_prefix(path)) + "[0-9a-f]" * 32):
        shutil.rmtree(leftover, ignore_errors=True)
    if old.exists():
        message = f"part of the old store could not be deleted, and is left in {old}"
        warnings.warn(message, UserWarning, stacklevel=2)


def coordinate_file(plan: Plan, array: StoredArray) -> bytes | None:
    """Return the bytes of a stored coordinate's one chunk, made afresh to replace a lost file.

    Returns None if the plan has no such coordinate, or would now store it with another shape, type,
    compression or units.
    """
    if array.name not in plan.coordinates:
        return None
    files: dict[str, Buffer] = {}
    _write_coordinates(MemoryStore(files), plan, checksum=array.has_checksum)
    fresh = json.loads(files[f"{array.name}/zarr.json"].to_bytes())
    alike = all(fresh[key] == array.metadata[key] for key in ("shape", "data_type", "codecs"))
    units = [metadata["attributes"].get("units") for metadata in (fresh, array.metadata)]
    return files[array.key()].to_bytes() if alike and units[0] == units[1] else None


def _copy_permissions(source: Path, folder: Path) -> None:
    """Give the empty `folder` the owner, group, mode and access lists of `source`, where allowed.

    The files made in it then inherit what they would have in `source`.
    """
    if hasattr(os, "chown"):
        stat = source.stat()
        for owner, group in ((-1, stat.st_gid), (stat.st_uid, -1)):
            with suppress(OSError):
                os.chown(folder, owner, group)
    with suppress(OSError):  # Some file systems have no permissions to set.
        shutil.copystat(source, folder)


def _scratch_prefix(path: Path) -> str:
    """Return the start of the names of the hidden folders used while creating the store `path`."""
    return f".{path.name[:150]}.epijax-"


def _write_coordinates(files: LocalStore | MemoryStore, plan: Plan, *, checksum: bool) -> None:
    """Write the store's attributes, and each of the plan's coordinates as a single chunk."""
    codecs = (ZstdCodec(), Crc32cCodec()) if checksum else (ZstdCodec(),)
    encoding = {
        name: {"chunks": coordinate.values.shape, "compressors": codecs}
        for name, coordinate in plan.coordinates.items()
    }
    plan.dataset_of_coordinates().to_zarr(
        files, zarr_format=3, consolidated=False, encoding=encoding, write_empty_chunks=True
    )
    for name, coordinate in plan.coordinates.items():
        if are_remote_dates(coordinate.values):
            write_native_dates(files, name, coordinate, codecs)


def _write_empty_store(path: Path, plan: Plan) -> None:
    """Write into the folder `path` the coordinates, and the metadata of every array."""
    files = LocalStore(path)  # Spelt out, so that no part of a path is taken for a URL.
    _write_coordinates(files, plan, checksum=True)
    group = zarr.open_group(files, mode="r+")
    chunk_sizes = dict(zip(plan.design.sizes, plan.chunks.chunk, strict=True))

    def add_array(name: str, layout: ArrayLayout, attrs: dict[str, str]) -> None:
        """Declare an empty array for `writer.py` to fill, adding `attrs` to the layout's own."""
        if (path / name).exists():
            raise InputError(f"this disk cannot tell {name!r} from the same name in another case")
        group.create_array(
            name,
            shape=layout.shape,
            chunks=tuple(chunk_sizes.get(dim, size) for dim, size in layout.sizes.items()),
            dtype=layout.dtype,
            fill_value=layout.fill,
            compressors=(BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()),
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=tuple(layout.sizes),
            attributes={**layout.attrs, **attrs},
        )

    for name, layout in plan.sampled.items():
        add_array(name, layout, {})
    for name, layout in plan.results.items():
        add_array(name, layout, {"coordinates": " ".join(plan.sampled)} if plan.sampled else {})
    with warnings.catch_warnings(action="ignore"):  # Zarr warns that this extends the format.
        zarr.consolidate_metadata(files)
