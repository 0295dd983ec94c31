"""Running a plan from start to end. The commands and `epijax.run` call this.

A *plan* says what to compute and for which *runs* (sets of parameter values), which are cut into
*chunks*. `launch` picks the *executor* that computes the chunks, threads or a dask cluster, and the
*sink* that takes the results: memory, or a zarr *store* on disk.
"""

import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from epijax.engine.execute import Executor, execute
from epijax.engine.executors.threads import ThreadExecutor
from epijax.engine.machine import TooLargeError
from epijax.engine.plan import Plan
from epijax.engine.sink import MemorySink, Sink
from epijax.engine.store import target
from epijax.errors import InputError
from epijax.status import Report

MAX_WORKERS = 4096  # Threads. More than this is surely a mistake.


def launch(
    plan: Plan,
    out: Path | None,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    device: str | None = None,
    shard: tuple[int, int] | None = None,
    cluster: Any = None,
    progress: bool = False,
) -> tuple[Sink, Report]:
    """Compute what is missing of a plan, and return the results with a report on the runs.

    If the plan is refused, as when one run needs too much memory, no new store is left behind. A
    shard does leave the store, which other processes may be using.

    Args:
        plan: What to compute.
        out: The path of the store to create or resume, or None to keep the results in memory.
        overwrite: Whether to replace a store at `out` and not resume it.
        workers: How many threads compute. By default, one for each core or GPU.
        device: "cpu" or "gpu". By default, a GPU if JAX has one.
        shard: (K, N) to compute only chunks K, K + N, K + 2N and so on, while other processes
            compute the rest.
        cluster: A dask client, or a scheduler's address, to compute on in place of threads.
        progress: Whether to show a progress bar on stderr.
    """
    check_launch_options(out, overwrite, workers, shard, cluster)
    with ExitStack() as stack:
        executor: Executor
        if cluster is None:
            plan.require_memory_for_one_run()
            executor = ThreadExecutor(workers, plan.devices(device))
        else:
            from epijax.engine.executors.dask import connect  # Slow to import.

            executor = stack.enter_context(connect(cluster, plan, device))
        is_new = out is not None and shard is None and not out.exists()
        sink: Sink
        if out is None:
            sink = MemorySink(plan)
        else:
            sink = open_or_create_store(out, plan, overwrite=overwrite)
        try:
            report = execute(sink, executor, shard or (0, 1), progress=progress)
        except TooLargeError:  # What a solver needs is known only once it is compiled.
            if out is not None and is_new and not sink.finished(range(len(sink.chunks))):
                shutil.rmtree(out.resolve(), ignore_errors=True)
            raise
    if report.statuses.total() == plan.design.count:
        sink.close()
    return sink, report


def open_or_create_store(out: Path, plan: Plan, *, overwrite: bool) -> Sink:
    """Return the plan's store at `out`, ready to be filled; created or replaced if need be."""
    out = out.resolve()
    action = target.decide_action(out, plan, overwrite=overwrite)
    # Imported late, so that refusing the path does not wait for zarr and xarray to load.
    from epijax.engine.store import layout, writer

    if action != "resume":
        layout.create_store(out, plan, replace=action == "replace")
        # Another process may have won a race for the path, with another spec.
        target.decide_action(out, plan, overwrite=False)
    return writer.StoreSink(out, plan)


def check_launch_options(
    out: Path | None,
    overwrite: bool,
    workers: int | None,
    shard: tuple[int, int] | None,
    cluster: Any,
) -> None:
    """Raise an `InputError` if options of `launch` are out of range or do not go together."""
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS:,}, not {workers}")
    if workers is not None and cluster is not None:
        raise InputError("--workers does not go with a dask cluster, which has its own")
    if shard is not None and not 0 <= shard[0] < shard[1]:
        raise InputError(f"--shard {shard[0]}/{shard[1]}: K/N needs K from 0 to N - 1")
    if shard is not None and overwrite:
        raise InputError(
            "--overwrite does not go with --shard, since each shard would delete the work of the "
            "others; remove the old store first"
        )
    if out is None and (shard is not None or cluster is not None):
        raise InputError("shards and dask workers write to a store; give a path for it")
