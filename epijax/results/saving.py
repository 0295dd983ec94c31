"""Writing a picture or a table so that a failure leaves the earlier file as it was."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from epijax.errors import InputError


@contextmanager
def open_for_replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file to write to, which replaces `path` only if the `with` block succeeds.

    A symbolic link is followed and kept. A pipe or a device, such as /dev/stdout, is written to
    directly.

    Raises:
        InputError: The file cannot be opened for writing.
    """
    with ExitStack() as stack:
        try:
            if _is_stream(path):
                target, draft, file = path, None, stack.enter_context(path.open("wb"))
            else:
                target = Path(os.path.realpath(path))
                draft = _draft_for(target, stack)
                file = stack.enter_context(draft.open("wb"))
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        yield file
        file.close()
        if draft and draft.parent != target.parent:
            shutil.copyfile(draft, target)
        elif draft:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            draft.replace(target)


def _is_stream(path: Path) -> bool:
    """Return whether the path is no ordinary file, or stands for one that a shell has opened."""
    descriptor = path.as_posix().startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return descriptor or (path.exists() and not path.is_file())


def _draft_for(target: Path, stack: ExitStack) -> Path:
    """Return the path of a temporary file to write in place of `target`.

    It lies beside the target, so that a rename can finish the job, unless that folder is read-only.
    Closing the `stack` removes it.
    """
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    if target.exists() and not os.access(target.parent, os.W_OK):
        return Path(stack.enter_context(tempfile.TemporaryDirectory())) / "draft"
    draft = target.with_name(f".{target.name[:50]}.{os.getpid()}.partial")
    draft.touch()
    stack.callback(draft.unlink, missing_ok=True)
    return draft
