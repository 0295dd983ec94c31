"""Marking the runs that were solved but lack an output, and naming those outputs afterwards.

An output such as `I / R` may be NaN though the solve went well. That *run* (one set of parameter
values) then gets the status `undefined`, and keeps its other outputs. Only variables that the job
marks as `required` count, and a NaN at t = 0 does not, since a ratio of compartments that start
empty is 0/0 there.

A *sink* holds the finished results, in memory or on disk, by *chunks* of runs.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epijax.engine.job import Arrays, Coordinate, Job, Variable
from epijax.engine.sink import Sink
from epijax.status import Status

_MOST_CHUNKS_READ = 64  # Chunks with undefined runs that are read to name the outputs at fault.


def with_required(variables: Mapping[str, Variable], names: Collection[str]) -> dict[str, Variable]:
    """Return a copy of `variables` with `required` true for `names`, and false for the rest."""
    return {name: replace(variable, required=name in names) for name, variable in variables.items()}


def _lacks_value(
    values: np.ndarray, variable: Variable, coordinates: Mapping[str, Coordinate]
) -> np.ndarray:
    """Return whether each run, along the first axis of `values`, has a NaN other than at t = 0."""
    missing = np.isnan(values)
    if "time" in variable.dims and coordinates["time"].values[0] == 0:
        missing.swapaxes(0, 1 + variable.dims.index("time"))[0] = False
    return missing.reshape(len(missing), -1).any(axis=1)


def mark_undefined(job: Job, results: Arrays) -> Arrays:
    """Return the results, with status `ok` changed to `undefined` where a required value is NaN."""
    status = results["status"].copy()
    for name, variable in job.variables.items():
        if variable.required:
            lacking = _lacks_value(results[name], variable, job.coordinates)
            status[lacking & (status == Status.OK)] = Status.UNDEFINED
    return results | {"status": status}


def undefined_outputs(sink: Sink, chunks: Iterable[int]) -> list[str]:
    """Return the required variables that are NaN in the `undefined` runs of these finished chunks.

    The results are read back from the sink, in memory or on disk, since another process may have
    computed them. Of a large store, only the first chunks with such runs are read.
    """
    job, found, chunks_read = sink.plan.job, set[str](), 0
    required = {name: variable for name, variable in job.variables.items() if variable.required}
    for region in map(sink.chunks.region, chunks):
        if len(found) == len(required) or chunks_read == _MOST_CHUNKS_READ:
            break
        # Damage is for `epijax status` to report, and an older store may lack a variable.
        with suppress(OSError, ValueError, KeyError):
            undefined = sink.read("status", region) == Status.UNDEFINED
            if undefined.any():
                chunks_read += 1
                for name in required.keys() - found:
                    values = sink.read(name, region)[undefined]
                    if _lacks_value(values, required[name], job.coordinates).any():
                        found.add(name)
    return [name for name in required if name in found]
