"""The entry point of the `epijax` command: from arguments to an exit code.

Each command is a module of this package with a function `run(arguments)`, and only the one that is
asked for is imported. Errors that the user can mend are printed here, without a traceback.
"""

import errno
import gc
import io
import os
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import NoReturn

from epijax.cli.arguments import JOBS, build_parser
from epijax.cli.exit_codes import BAD_INPUT, BROKEN, INCOMPLETE
from epijax.errors import BrokenRunError, DamagedStoreError, InputError

# The modules that are not named after their commands.
_MODULES = {**dict.fromkeys(JOBS, "job"), "import": "sbml"}
_HOW_TO_GO_ON = (
    "What is finished is kept: run the same command again, without --overwrite, to go on."
)


def main(command: str | None = None) -> NoReturn:
    """Parse the command line, run the command, and exit with its code.

    Args:
        command: A subcommand to put before the process's arguments, as `python -m epijax.fit` does
            with "fit". By default the arguments name the subcommand.
    """
    arguments = build_parser().parse_args([command, *sys.argv[1:]] if command else None)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label may not exist in the locale's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Collect seldom, since importing makes millions of objects and next to no garbage.
    gc.set_threshold(1_000_000)
    resumable = arguments.command in JOBS
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if resumable:
        for name in ("SIGINT", "SIGTERM", "SIGUSR1"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), _stop_on_signal)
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
        print(f"\nerror: {cause}. {_HOW_TO_GO_ON if resumable else ''}", file=sys.stderr)
        code = BROKEN
    _exit_at_once(code)


def _stop_on_signal(number: int, frame: FrameType | None) -> NoReturn:
    """Say how to resume, and exit at once: the results on disk are sound at every moment."""
    os.write(2, f"\nStopped by {signal.Signals(number).name}. {_HOW_TO_GO_ON}\n".encode())
    os._exit(128 + number)


def _exit_at_once(code: int) -> NoReturn:
    """Exit without waiting for threads that may be deep in a compiled call."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(code)
