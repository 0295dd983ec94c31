"""`epijax submit`."""

import hashlib
import shlex
import sys
from argparse import Namespace

from epijax.cli.exit_codes import SUCCESS
from epijax.cli.job import describe, out_path, say_remarks
from epijax.engine.execute import share
from epijax.engine.executors import slurm
from epijax.engine.executors.slurm_options import Resources
from epijax.engine.launch import open_for
from epijax.engine.store import target
from epijax.engine.store.disk import write_text
from epijax.engine.store.progress import Progress
from epijax.errors import InputError
from epijax.jobs.planning import plan_for
from epijax.spec.schema.spec import FROZEN_SUFFIX, Spec, freeze, verb_of


def run(arguments: Namespace) -> int:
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
    say_remarks(plan, setup)
    count, finished = len(plan.chunks), set()
    if target.decide(out, plan, overwrite=arguments.overwrite) == "resume":
        progress = Progress(out)
        count = len(progress.chunks)
        finished = set(progress.finished(range(count)))
    shards = min(arguments.shards, count)
    tasks = [k for k in range(shards) if not finished.issuperset(share(count, (k, shards)))]
    if not tasks:
        if not arguments.dry_run:
            open_for(out, plan, overwrite=False)  # This restores lost coordinates.
        print(f"{out} has all its runs; there is nothing to submit")
        return SUCCESS

    folder, frozen = out.with_name(f"{out.name}.slurm"), freeze(spec, setup.files)
    # Named by its content, so that a later submission never changes what a queued task will read.
    frozen_path = folder / (hashlib.sha256(frozen.encode()).hexdigest()[:12] + FROZEN_SUFFIX)
    epijax = [sys.executable, "-m", "epijax"]
    work = [*epijax, verb_of(spec), str(frozen_path), "--out", str(out)]
    batch = slurm.array(work, tasks, shards, resources)
    if arguments.dry_run:
        print(describe(plan), file=sys.stderr)
        print(batch.script, end="")
        return SUCCESS

    batch.submit(folder, "--test-only")
    open_for(out, plan, overwrite=arguments.overwrite)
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
