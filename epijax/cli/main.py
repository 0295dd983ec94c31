"""The entry point: from arguments to an exit code."""

import errno
import gc
import io
import os
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import NoReturn

from epijax.cli.arguments import JOBS, parser
from epijax.cli.exit_codes import BAD_INPUT, BROKEN, INCOMPLETE
from epijax.errors import BrokenRunError, DamagedStoreError, InputError

_MODULES = {**dict.fromkeys(JOBS, "job"), "import": "sbml"}
_GO_ON = "What is finished is kept: run the same command again, without --overwrite, to go on."


def main(command: str | None = None) -> NoReturn:
    """Run `command`, or the one that the arguments name."""
    arguments = parser().parse_args([command, *sys.argv[1:]] if command else None)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label may not exist in the locale's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing makes millions of objects and next to no garbage.
    gc.set_threshold(1_000_000)
    resumable = arguments.command in JOBS
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for name in ("SIGINT", "SIGTERM", "SIGUSR1") if resumable else ():
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), _stop)
    try:
        module = import_module(f"epijax.cli.{_MODULES.get(arguments.command, arguments.command)}")
        code = module.run(arguments)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        code = BAD_INPUT
    except DamagedStoreError as error:
        print(f"error: {error}", file=sys.stderr)
        code = INCOMPLETE
    except BrokenPipeError:
        code = BROKEN
    except (OSError, MemoryError, BrokenRunError) as error:
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full; make room" if full else str(error) or "out of memory"
        print(f"\nerror: {cause}. {_GO_ON if resumable else ''}", file=sys.stderr)
        code = BROKEN
    _leave(code)


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    """A store is sound at every moment, so there is nothing to wait for."""
    os.write(2, f"\nStopped by {signal.Signals(number).name}. {_GO_ON}\n".encode())
    os._exit(128 + number)


def _leave(code: int) -> NoReturn:
    """Exit without waiting for threads that may be deep in a compiled call."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(code)
