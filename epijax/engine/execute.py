"""Computing the chunks that a sink lacks, with a progress bar. `launch.py` calls this.

A *chunk* is a group of runs that is computed and stored as one. A *sink* holds the results, in
memory or on disk. When N processes split a job, each computes one *shard*: the pair (K, N) stands
for chunks K, K + N, K + 2N and so on.
"""

import sys
from collections import Counter
from collections.abc import Generator, Iterable
from contextlib import closing
from typing import Protocol

from tqdm import tqdm

from epijax.engine.result_warnings import warnings_of_zeros
from epijax.engine.sink import Sink
from epijax.engine.undefined import undefined_outputs
from epijax.status import Report, Status


class Executor(Protocol):
    """Something that computes chunks: this process's threads, or a dask cluster."""

    def fill(self, sink: Sink, chunks: Iterable[int]) -> Generator[Counter[Status]]:
        """Compute and write these chunks, yielding each one's count of statuses once it is done."""


def chunks_of_shard(chunks: int, shard: tuple[int, int]) -> range:
    """Return the indices of the chunks in shard (K, N), out of `chunks` chunks in all.

    Interleaving the shards spreads the slow parts of a grid over all of them.

    >>> list(chunks_of_shard(10, (1, 4)))
    [1, 5, 9]
    """
    return range(shard[0], chunks, shard[1])


def execute(sink: Sink, executor: Executor, shard: tuple[int, int], *, progress: bool) -> Report:
    """Compute the shard's unfinished chunks, and return a report on all of the shard's runs.

    Args:
        sink: Where the results go, and where some may already be.
        executor: What computes the chunks.
        shard: Which chunks to compute, as (K, N). (0, 1) means all of them.
        progress: Whether to show a progress bar on stderr.
    """
    chunks = chunks_of_shard(len(sink.chunks), shard)
    finished = sink.finished(chunks)
    missing = [index for index in chunks if index not in finished]
    statuses = sum(finished.values(), Counter[Status]())
    already_done = statuses.total()
    bar = tqdm(
        total=already_done + sum(map(sink.chunks.runs, missing)),
        initial=already_done,
        unit=" runs",
        unit_scale=sink.plan.design.count >= 10_000,
        smoothing=0.05,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        disable=not (progress and missing),
    )
    with bar, closing(executor.fill(sink, missing)) as results:
        for counts in results:
            statuses += counts
            bar.update(counts.total())
    undefined = undefined_outputs(sink, chunks) if statuses[Status.UNDEFINED] else []
    computed = statuses.total() - already_done
    return Report(statuses, computed, undefined, warnings_of_zeros(sink, chunks))
