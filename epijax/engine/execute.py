"""Doing what is missing of a plan."""

import sys
from collections import Counter
from collections.abc import Generator, Iterable
from contextlib import closing
from typing import Protocol

from tqdm import tqdm

from epijax.engine.flags import warnings_of_flags
from epijax.engine.sink import Sink
from epijax.engine.undefined import undefined_outputs
from epijax.status import Report, Status


class Executor(Protocol):
    def fill(self, sink: Sink, chunks: Iterable[int]) -> Generator[Counter[Status]]:
        """Compute and write the chunks, giving the count of statuses as each is finished."""


def share(chunks: int, shard: tuple[int, int]) -> range:
    """Every Nth chunk, which spreads costly corners of a design over all the shards."""
    return range(shard[0], chunks, shard[1])


def execute(sink: Sink, executor: Executor, shard: tuple[int, int], *, progress: bool) -> Report:
    mine = share(len(sink.chunks), shard)
    finished = sink.finished(mine)
    statuses = sum(finished.values(), Counter[Status]())
    before, missing = statuses.total(), [index for index in mine if index not in finished]
    bar = tqdm(
        total=before + sum(map(sink.chunks.runs, missing)),
        initial=before,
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
    undefined = undefined_outputs(sink, mine) if statuses[Status.UNDEFINED] else []
    return Report(statuses, statuses.total() - before, undefined, warnings_of_flags(sink, mine))
