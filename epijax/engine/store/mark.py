"""Telling a store from another at the same path, by an empty file with a random name.

It lies among the chunks of `status`, where zarr and xarray never look. A store may have several
marks, or, if an early release made it, none until it is resumed.
"""

import uuid
from pathlib import Path

_PATTERN = "id-" + "[0-9a-f]" * 32


def find_mark(store: Path) -> Path | None:
    return min(store.glob(f"status/{_PATTERN}"), default=None)


def is_mark(store: Path, file: Path) -> bool:
    return file.parent == store / "status" and file.match(_PATTERN)


def make_mark(store: Path) -> Path:
    mark = store / "status" / f"id-{uuid.uuid4().hex}"
    mark.parent.mkdir(exist_ok=True)
    mark.touch()
    return mark
