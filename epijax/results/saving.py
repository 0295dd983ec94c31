"""Writing a picture or a table by way of a temporary *draft*, to protect any earlier file.

If writing the draft fails, the earlier file is untouched. A finished draft is renamed over the
earlier file, which is atomic. In a read-only folder nothing can be renamed, so the draft is copied
into the earlier file instead, and a failure during that copy can leave the file incomplete.
"""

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
    """Yield a draft to write to, which replaces `path` once the `with` block has succeeded.

    A symbolic link is kept, and the file that it points to is replaced. A pipe or a device, such as
    /dev/stdout, is written to directly, with no draft.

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
        if draft and draft.parent != target.parent:  # The target's folder is read-only.
            shutil.copyfile(draft, target)
        elif draft:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            draft.replace(target)


def _is_stream(path: Path) -> bool:
    """Return whether the path must be written to directly, as a pipe or a device must.

    That includes /dev/stdout and /dev/fd/3, even if a shell has redirected them to ordinary files.
    """
    descriptor = path.as_posix().startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return descriptor or (path.exists() and not path.is_file())


def _draft_for(target: Path, stack: ExitStack) -> Path:
    """Return the path of a draft for `target`. Closing the `stack` removes the draft.

    The draft is beside the target, so that it can be renamed. If the target exists in a read-only
    folder, the draft is in a temporary directory instead.

    Raises:
        PermissionError: The target is read-only. A rename would replace it regardless.
    """
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    if target.exists() and not os.access(target.parent, os.W_OK):
        return Path(stack.enter_context(tempfile.TemporaryDirectory())) / "draft"
    draft = target.with_name(f".{target.name[:50]}.{os.getpid()}.partial")
    draft.touch()
    stack.callback(draft.unlink, missing_ok=True)
    return draft
