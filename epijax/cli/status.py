"""`epijax status`."""

import shlex
import sys
from argparse import Namespace
from collections import Counter
from math import prod

from tqdm import tqdm

from epijax.cli.exit_codes import INCOMPLETE, RUNS_FAILED, SUCCESS
from epijax.engine.store.progress import Progress
from epijax.status import Report, Status

_MOST_NAMED = 10


def run(arguments: Namespace) -> int:
    progress = Progress(arguments.store)
    chunks = progress.chunks
    finished = progress.finished(range(len(chunks)))
    report = Report(sum(finished.values(), Counter[Status]()))
    missing = prod(chunks.shape) - report.statuses.total()
    absent = progress.absent() + [f"{array.name}/zarr.json" for array in progress.undescribed()]
    damaged = _damaged(progress) if arguments.verify else []
    state = "damaged" if damaged else "incomplete" if missing or absent else "complete"
    print(f"{arguments.store}: {state}")
    print(f"done     {report.statuses[Status.OK]:,}")
    print(f"failed   {report.failed:,}", *report.reasons(), sep="\n  ")
    print(f"missing  {missing:,}")
    if absent:
        more = ["..."] if len(absent) > _MOST_NAMED else []
        print(f"absent   {_files(absent)}", *absent[:_MOST_NAMED], *more, sep="\n  ")
    if arguments.verify:
        print(f"damaged  {_files(damaged)}")
        if not progress.arrays["status"].has_checksum:
            print("This store has no checksums, so only damage that stops decoding is found.")
    if damaged:
        print("To mend it, delete the damaged files, then run or submit the same spec again:")
        for key in damaged:
            print(f"  rm {shlex.quote(str(arguments.store.absolute() / key))}")
    elif state != "complete":
        print("Run or submit the same spec again to do what is missing.")
    if state != "complete":
        return INCOMPLETE
    return RUNS_FAILED if report.failed else SUCCESS


def _damaged(progress: Progress) -> list[str]:
    files = tqdm(
        list(progress.files()), unit=" files", delay=2, leave=False, disable=not sys.stderr.isatty()
    )
    return [key for array, key in files if not progress.is_sound(array, key)]


def _files(keys: list[str]) -> str:
    return f"{len(keys):,} file{'' if len(keys) == 1 else 's'}"
