"""`epijax status`."""

from argparse import Namespace
from collections import Counter
from math import prod

from epijax.cli.exit_codes import INCOMPLETE, RUNS_FAILED, SUCCESS
from epijax.engine.reader import Progress
from epijax.status import Report, Status


def run(arguments: Namespace) -> int:
    progress = Progress(arguments.store)
    chunks = progress.chunks
    finished = progress.finished(range(len(chunks)))
    report = Report(sum(finished.values(), Counter[Status]()))
    missing = prod(chunks.shape) - report.statuses.total()
    print(f"{arguments.store}: {'incomplete' if missing else 'complete'}")
    print(f"done     {report.statuses[Status.OK]:,}")
    print(f"failed   {report.failed:,}", *report.reasons(), sep="\n  ")
    print(f"missing  {missing:,}")
    if missing:
        print("Run or submit the same spec again to do what is missing.")
        return INCOMPLETE
    return RUNS_FAILED if report.failed else SUCCESS
