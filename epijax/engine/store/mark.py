"""A store's *mark*: an empty file with a random name, which identifies that very store.

A *store* is a zarr folder of results. Writers and readers remember its mark, such as
`status/id-3f...`, and so notice if the store is deleted or replaced, as by --overwrite. The mark
lies among the chunks of `status`, where zarr and xarray never look. A store may have several marks,
or, if an early release made it, none until it is resumed.
"""

import uuid
from pathlib import Path

_PATTERN = "id-" + "[0-9a-f]" * 32


def find_mark(store: Path) -> Path | None:
    """Return the path of the store's mark, the first by name if it has several, or None."""
    return min(store.glob(f"status/{_PATTERN}"), default=None)


def is_mark(store: Path, file: Path) -> bool:
    """Return whether `file` is a mark of this store."""
    return file.parent == store / "status" and file.match(_PATTERN)


def make_mark(store: Path) -> Path:
    """Give the store a new mark, and return its path."""
    mark = store / "status" / f"id-{uuid.uuid4().hex}"
    mark.parent.mkdir(exist_ok=True)
    mark.touch()
    return mark
