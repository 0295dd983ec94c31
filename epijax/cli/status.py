"""`epijax status`: saying whether a store of results is complete, and how to mend it if not.

A *store* is a zarr folder with the results of many *runs* (sets of parameter values). A file's
*key* is its path from the top of the store. Runs are *missing* if they have yet to be computed. A
file is *absent* if it should exist but does not, and *damaged* if its content has changed.
"""

import shlex
import sys
from argparse import Namespace
from collections import Counter
from math import prod

from tqdm import tqdm

from epijax.cli.exit_codes import INCOMPLETE, RUNS_FAILED, SUCCESS
from epijax.engine.store.inventory import Inventory
from epijax.status import Report, Status

_MOST_NAMED = 10  # Absent files that are listed by name.


def run(arguments: Namespace) -> int:
    """Print the counts of runs and any absent or damaged files, and return the exit code."""
    inventory = Inventory(arguments.store)
    chunks = inventory.chunks
    finished = inventory.finished(range(len(chunks)))
    report = Report(sum(finished.values(), Counter[Status]()))
    missing = prod(chunks.shape) - report.statuses.total()
    absent = inventory.absent_keys()
    absent += [f"{array.name}/zarr.json" for array in inventory.arrays_without_metadata()]
    damaged = _damaged_keys(inventory) if arguments.verify else []
    state = "damaged" if damaged else "incomplete" if missing or absent else "complete"
    print(f"{arguments.store}: {state}")
    print(f"done     {report.statuses[Status.OK]:,}")
    print(f"failed   {report.failed:,}", *report.reasons(), sep="\n  ")
    print(f"missing  {missing:,}")
    if absent:
        more = ["..."] if len(absent) > _MOST_NAMED else []
        print(f"absent   {_count_of_files(absent)}", *absent[:_MOST_NAMED], *more, sep="\n  ")
    if arguments.verify:
        print(f"damaged  {_count_of_files(damaged)}")
        if not inventory.arrays["status"].has_checksum:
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


def _damaged_keys(inventory: Inventory) -> list[str]:
    """Read all the arrays' files, and return the keys of those that have changed."""
    files = tqdm(
        list(inventory.files()),
        unit=" files",
        delay=2,
        leave=False,
        disable=not sys.stderr.isatty(),
    )
    return [key for array, key in files if not inventory.is_sound(array, key)]


def _count_of_files(keys: list[str]) -> str:
    """Return "1 file", or "2 files" and so on."""
    return f"{len(keys):,} file{'' if len(keys) == 1 else 's'}"
