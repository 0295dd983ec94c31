"""Laying out a new store, and the labels that it has from the start."""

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

from epijax.engine.plan import Layout, Plan
from epijax.engine.store.array_files import StoredArray
from epijax.engine.store.disk import sync
from epijax.engine.store.mark import make_mark
from epijax.engine.store.remote_dates import are_remote_dates, write_native_dates
from epijax.errors import InputError


def create(path: Path, plan: Plan, *, replace: bool) -> None:
    """Lay out the store beside `path` and rename it into place, unless another process is first."""
    draft, old = (path.with_name(f"{_scratch(path)}{uuid.uuid4().hex}") for _ in range(2))
    changed = path.parents[: next(i for i, p in enumerate(path.parents) if p.exists()) + 1]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.mkdir()
        if path.is_dir():
            _copy_permissions(path, draft)
        _lay_out(draft, plan)
        make_mark(draft)
        for entry in [*draft.rglob("*"), draft]:
            sync(entry)
        if replace:
            path.rename(old)
        draft.rename(path)
    except Exception:
        shutil.rmtree(draft, ignore_errors=True)
        if old.exists() and not path.exists():
            old.rename(path)
        if replace or not (path / "zarr.json").exists():
            raise
    for folder in changed:
        sync(folder)
    for leftover in path.parent.glob(glob.escape(_scratch(path)) + "[0-9a-f]" * 32):
        shutil.rmtree(leftover, ignore_errors=True)
    if old.exists():
        message = f"part of the old store could not be deleted, and is left in {old}"
        warnings.warn(message, UserWarning, stacklevel=2)


def label_again(plan: Plan, label: StoredArray) -> bytes | None:
    """The file of one of a store's labels, or None if the plan has no such label."""
    if label.name not in plan.coordinates:
        return None
    files: dict[str, Buffer] = {}
    _write_labels(MemoryStore(files), plan, checksum=label.has_checksum)
    fresh = json.loads(files[f"{label.name}/zarr.json"].to_bytes())
    alike = all(fresh[key] == label.metadata[key] for key in ("shape", "data_type", "codecs"))
    units = [metadata["attributes"].get("units") for metadata in (fresh, label.metadata)]
    return files[label.key()].to_bytes() if alike and units[0] == units[1] else None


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


def _scratch(path: Path) -> str:
    return f".{path.name[:150]}.epijax-"


def _write_labels(files: LocalStore | MemoryStore, plan: Plan, *, checksum: bool) -> None:
    codecs = (ZstdCodec(), Crc32cCodec()) if checksum else (ZstdCodec(),)
    encoding = {
        name: {"chunks": coordinate.values.shape, "compressors": codecs}
        for name, coordinate in plan.coordinates.items()
    }
    plan.frame().to_zarr(
        files, zarr_format=3, consolidated=False, encoding=encoding, write_empty_chunks=True
    )
    for name, coordinate in plan.coordinates.items():
        if are_remote_dates(coordinate.values):
            write_native_dates(files, name, coordinate, codecs)


def _lay_out(path: Path, plan: Plan) -> None:
    files = LocalStore(path)  # Spelt out, so that no part of a path is taken for a URL.
    _write_labels(files, plan, checksum=True)
    group = zarr.open_group(files, mode="r+")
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
            compressors=(BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()),
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=tuple(layout.sizes),
            attributes={**layout.attrs, **attrs},
        )

    for name, layout in plan.sampled.items():
        add(name, layout, {})
    for name, layout in plan.results.items():
        add(name, layout, {"coordinates": " ".join(plan.sampled)} if plan.sampled else {})
    with warnings.catch_warnings(action="ignore"):  # That this is an extension of the format.
        zarr.consolidate_metadata(files)
