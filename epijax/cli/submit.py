"""`epijax submit`: running a spec as a SLURM job array.

The *spec* is the user's TOML file. Its *runs* (sets of parameter values) are split into *shards*,
and each task of the array computes one shard into a shared *store*, a zarr folder. A last SLURM
job, the *check*, runs `epijax status` once the array has ended. The tasks read a *frozen* spec: a
copy that holds the model and data files too, so that the user may edit the originals while the
array is queued.
"""

import hashlib
import shlex
import sys
from argparse import Namespace
from pathlib import Path

from epijax.cli.exit_codes import SUCCESS
from epijax.cli.job import describe_plan, out_path, print_notes_and_warnings
from epijax.engine.execute import chunks_of_shard
from epijax.engine.executors import slurm
from epijax.engine.executors.slurm_options import Resources
from epijax.engine.launch import open_or_create_store
from epijax.engine.plan import Plan
from epijax.engine.store import target
from epijax.engine.store.disk import write_text
from epijax.engine.store.inventory import Inventory
from epijax.errors import InputError
from epijax.jobs.planning import plan_for
from epijax.spec.schema.spec import FROZEN_SUFFIX, Spec, freeze_spec, job_kind_of


def run(arguments: Namespace) -> int:
    """Create the store, submit its unfinished shards and a check, and return the exit code."""
    if arguments.shards > slurm.MAX_SHARDS:
        raise InputError(f"--shards must be at most {slurm.MAX_SHARDS:,}, not {arguments.shards:,}")
    resources = Resources(
        partition=arguments.partition,
        account=arguments.account,
        time=arguments.time,
        memory=arguments.memory,
        cpus=arguments.cpus,
        gpus=arguments.gpus,
        throttle=arguments.throttle,
        extra=arguments.sbatch,
    )
    spec, out = Spec.load(arguments.spec, arguments.set), out_path(arguments).resolve()
    plan, setup = plan_for(spec)
    print_notes_and_warnings(plan, setup)
    shards, tasks = _unfinished_shards(plan, out, arguments.shards, overwrite=arguments.overwrite)
    if not tasks:
        if not arguments.dry_run:
            open_or_create_store(out, plan, overwrite=False)  # This restores lost coordinates.
        print(f"{out} has all its runs; there is nothing to submit")
        return SUCCESS

    folder, frozen = out.with_name(f"{out.name}.slurm"), freeze_spec(spec, setup.files)
    # Named by its content, so that a later submission never changes what a queued task will read.
    frozen_path = folder / (hashlib.sha256(frozen.encode()).hexdigest()[:12] + FROZEN_SUFFIX)
    epijax = [sys.executable, "-m", "epijax"]
    work = [*epijax, job_kind_of(spec), str(frozen_path), "--out", str(out)]
    batch = slurm.shard_array(work, tasks, shards, resources)
    if arguments.dry_run:
        print(describe_plan(plan), file=sys.stderr)
        print(batch.script, end="")
        return SUCCESS

    batch.submit(folder, "--test-only")  # So that a refusal leaves nothing behind.
    open_or_create_store(out, plan, overwrite=arguments.overwrite)
    folder.mkdir(exist_ok=True)
    write_text(frozen_path, frozen)
    write_text(folder / "array.sbatch", batch.script)
    array = batch.submit(folder)
    print(f"submitted job array {array}: {len(tasks)} of {shards} shards", flush=True)
    try:
        check = slurm.submit_check([*epijax, "status", str(out)], array, resources, folder)
        print(f"submitted the final check {check}")
    except InputError as error:
        print(
            f"warning: job array {array} is queued and will run, so do not submit it again. Only "
            f"the final check is not; run `epijax status` yourself. For the check, {error}",
            file=sys.stderr,
        )
    print(f"logs: {folder}\nprogress: epijax status {shlex.quote(str(out))}")
    return SUCCESS


def _unfinished_shards(
    plan: Plan, out: Path, most_shards: int, *, overwrite: bool
) -> tuple[int, list[int]]:
    """Return the number of shards, and the indices of those that the store at `out` lacks.

    A shard is made of whole chunks, the groups of runs that are stored together. So the number of
    shards is `most_shards`, or the number of chunks if that is smaller.
    """
    chunks, finished = len(plan.chunks), set()
    if target.decide_action(out, plan, overwrite=overwrite) == "resume":
        inventory = Inventory(out)
        chunks = len(inventory.chunks)
        finished = set(inventory.finished(range(chunks)))
    shards = min(most_shards, chunks)
    unfinished = [
        index
        for index in range(shards)
        if not finished.issuperset(chunks_of_shard(chunks, (index, shards)))
    ]
    return shards, unfinished
