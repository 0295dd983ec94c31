"""Running a plan from start to end, wherever its results go and whoever computes them."""

import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from epijax.engine.execute import Executor, execute
from epijax.engine.executors.threads import Threads
from epijax.engine.memory import TooLargeError
from epijax.engine.plan import Plan
from epijax.engine.sink import MemorySink, Sink
from epijax.engine.store import target
from epijax.errors import InputError
from epijax.status import Report

MAX_WORKERS = 4096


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
    """A refusal leaves no new store behind. `cluster` is a dask client or an address."""
    check_options(out, overwrite, workers, shard, cluster)
    with ExitStack() as stack:
        executor: Executor
        if cluster is None:
            plan.require_room_for_a_run()
            executor = Threads(workers, plan.devices(device))
        else:
            from epijax.engine.executors.dask import connect

            executor = stack.enter_context(connect(cluster, plan, device))
        is_new = out is not None and shard is None and not out.exists()
        sink = MemorySink(plan) if out is None else open_for(out, plan, overwrite=overwrite)
        try:
            report = execute(sink, executor, shard or (0, 1), progress=progress)
        except TooLargeError:  # What a solver needs is known only once it is compiled.
            if out is not None and is_new and not sink.finished(range(len(sink.chunks))):
                shutil.rmtree(out.resolve(), ignore_errors=True)
            raise
    if report.statuses.total() == plan.design.count:
        sink.close()
    return sink, report


def open_for(out: Path, plan: Plan, *, overwrite: bool) -> Sink:
    """The store for this plan at `out`, created if need be."""
    out = out.resolve()
    action = target.decide(out, plan, overwrite=overwrite)
    # These load zarr and xarray, which a refusal need not wait for.
    from epijax.engine.store import layout, writer

    if action != "resume":
        layout.create(out, plan, replace=action == "replace")
        target.decide(out, plan, overwrite=False)  # Another spec may have won a race for the path.
    return writer.Store(out, plan)


def check_options(
    out: Path | None,
    overwrite: bool,
    workers: int | None,
    shard: tuple[int, int] | None,
    cluster: Any,
) -> None:
    """Refuse options of `launch` that are out of range or do not go together."""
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
