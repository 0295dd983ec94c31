"""Warnings that can be given only once the results are there. `execute.py` collects them.

A job may attach a warning to a result that is a flag: 1 in a run where all is well, and 0 where the
warning applies. A *run* is one set of parameter values. The flags are read back from the *sink*,
which holds the results by *chunks* of runs, since another process may have computed them.
"""

from collections.abc import Sequence
from contextlib import suppress

from epijax.engine.sink import Sink


def warnings_of_zeros(sink: Sink, chunks: Sequence[int]) -> list[str]:
    """Return the warnings of the flags that are 0 in at least one run of these finished chunks.

    Each warning says how many runs it concerns, as in "3 of 10 runs". A warning that several flags
    share is given once, with the largest of their counts.
    """
    counts: dict[str, int] = {}
    for name, variable in sink.plan.job.variables.items():
        if not variable.warning:
            continue
        with suppress(OSError, ValueError, KeyError):  # Damage is for `epijax status` to report.
            count = sum(_count_runs_with_a_zero(sink, name, chunk) for chunk in chunks)
            counts[variable.warning] = max(counts.get(variable.warning, 0), count)
    total = sum(map(sink.chunks.runs, chunks)) if counts else 0
    return [
        warning.format(runs=f"{count:,} of {total:,} runs")
        for warning, count in counts.items()
        if count
    ]


def _count_runs_with_a_zero(sink: Sink, name: str, chunk: int) -> int:
    """Return how many of a chunk's runs have a 0 anywhere in the variable `name`."""
    is_zero = sink.read(name, sink.chunks.region(chunk)) == 0
    return int(is_zero.reshape(sink.chunks.runs(chunk), -1).any(axis=1).sum())
