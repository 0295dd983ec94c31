"""Warnings that only the results can give cause for."""

from collections.abc import Sequence
from contextlib import suppress

from epijax.engine.sink import Sink


def warnings_of_flags(sink: Sink, chunks: Sequence[int]) -> list[str]:
    """The warnings of the variables that have one, and are 0 in a run of these finished chunks.

    They are read back from the sink, since another process may have computed them.
    """
    counts: dict[str, int] = {}
    for name, variable in sink.plan.job.variables.items():
        # Damage is for `epijax status` to report.
        with suppress(OSError, ValueError, KeyError):
            if text := variable.warning:
                zeros = ((own, sink.read(name, sink.chunks.region(own)) == 0) for own in chunks)
                runs = (zero.reshape(sink.chunks.runs(own), -1).any(axis=1) for own, zero in zeros)
                counts[text] = max(counts.get(text, 0), sum(int(own.sum()) for own in runs))
    total = sum(map(sink.chunks.runs, chunks)) if counts else 0
    return [text.format(runs=f"{n:,} of {total:,} runs") for text, n in counts.items() if n]
