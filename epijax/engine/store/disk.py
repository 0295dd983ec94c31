"""Writing files so that, after a kill or a power cut, each is whole or is not there.

A file is written under a temporary name, as a *draft*, synced to the disk, and then renamed.
"""

import errno
import os
import sys
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_LARGE_FILE = 2**20  # Bytes. A larger file is dropped from the page cache once it is on the disk.
# What a file system answers if it has no way to sync.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


class Drafts:
    """Files written under temporary names, to be put in place by `publish`."""

    def __init__(self) -> None:
        self._drafts: dict[Path, Path] = {}  # The temporary path of each final one.

    @property
    def files(self) -> list[Path]:
        """The paths that the files will have once they are published."""
        return list(self._drafts)

    def add(self, file: Path, *parts: bytes) -> None:
        """Write `parts`, one after another, to a draft beside `file`."""
        draft = self._drafts[file] = file.with_name(f"{file.name}.{uuid.uuid4().hex}.partial")
        with draft.open("wb") as stream:
            stream.writelines(parts)

    def publish(self, *batches: Sequence[Path]) -> None:
        """Sync the drafts, and rename them into place one batch of files at a time.

        Each batch lists final paths. Its renames are synced before the next batch starts. So after
        `publish(data, [status])`, even if interrupted, `status` exists only if all the data files
        do.
        """
        for draft in self._drafts.values():
            sync(draft)
        for batch in batches:
            for file in batch:
                self._drafts[file].replace(file)
            for folder in {file.parent for file in batch}:
                sync(folder)

    def discard(self) -> None:
        """Delete the drafts that have not been published."""
        for draft in self._drafts.values():
            draft.unlink(missing_ok=True)


def write_text(file: Path, text: str) -> None:
    """Replace one small file in a single step, without waiting for the disk."""
    draft = file.with_name(f".{file.name[:50]}.{os.getpid()}.partial")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Flush a file's content, or a folder's entries, to the disk, where the system supports it."""
    is_folder = path.is_dir()
    if is_folder and (os.name == "nt" or not os.access(path, os.R_OK)):
        return
    descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_WRONLY)
    try:
        _flush(descriptor)
        # Dropping the file from the page cache is quicker than letting that cache keep growing.
        if hasattr(os, "posix_fadvise") and os.fstat(descriptor).st_size > _LARGE_FILE:
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def _flush(descriptor: int) -> None:
    """Call `fsync`, and on macOS also empty the drive's own cache."""
    os.fsync(descriptor)
    if sys.platform == "darwin":  # There, fsync leaves the data in the drive's own cache.
        import fcntl

        with suppress(OSError):  # Some file systems, such as network ones, cannot do more.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
