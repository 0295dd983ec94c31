"""Batch scripts for SLURM, and handing them to `sbatch`."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from epijax.engine.executors.slurm_options import Resources, SbatchOptions, full_option_name
from epijax.errors import InputError

MAX_SHARDS = 1000  # Within SLURM's default MaxArraySize.

# A task inherits the environment of the login node, where JAX may have been told to use the CPU.
_ON_GPUS = "unset JAX_PLATFORMS JAX_PLATFORM_NAME"
_ON_CPUS = "unset JAX_PLATFORM_NAME; export JAX_PLATFORMS=cpu"


@dataclass(frozen=True)
class Queued:
    """A job's number, which holds only on its `cluster`. That is empty for the local one."""

    number: str
    cluster: str = ""

    def __str__(self) -> str:
        return f"{self.number} on cluster {self.cluster}" if self.cluster else self.number


@dataclass(frozen=True)
class Batch:
    """A job for `sbatch`. Its log has the name `log`, unless the request gives another."""

    name: str
    log: str
    request: SbatchOptions
    lines: Sequence[str]

    @property
    def script(self) -> str:
        options = [f"--job-name={self.name}", f"--output={self.log}", *self.request.options]
        directives = [f"#SBATCH {option}" for option in options]
        return "\n".join(["#!/bin/bash", *directives, "", *self.lines, ""])

    def submit(self, folder: Path, *more: str) -> Queued:
        """Submit it to run in `folder`."""
        # The directives are repeated, since only the command line beats `SBATCH_*` variables.
        command = ["sbatch", "--parsable", *more, f"--job-name={self.name}"]
        command += [f"--chdir={folder}", f"--output={_pattern(folder, self.log)}"]
        command += _anchored(self.request.options)
        if shutil.which("sbatch") is None:
            raise InputError("there is no sbatch here; run this on the cluster, or use --dry-run")
        kept = {name: value for name, value in os.environ.items() if name not in self.request.unset}
        done = subprocess.run(
            command, input=self.script, capture_output=True, text=True, env=kept, check=False
        )
        if done.returncode:
            raise InputError(f"sbatch refused the job: {done.stderr.strip()}")
        # A site's wrapper may print notices before the line "number" or "number;cluster".
        number, _, cluster = done.stdout.strip().rpartition("\n")[2].partition(";")
        return Queued(number, cluster)


def array(command: Sequence[str], tasks: Sequence[int], shards: int, resources: Resources) -> Batch:
    """Runs `command --device KIND --shard K/shards` for each K in `tasks`."""
    throttle = f"%{resources.throttle}" if resources.throttle else ""
    request, gpus = resources.for_tasks(), resources.uses_gpus
    options = [f"--array={_ranges(tasks)}{throttle}", "--signal=B:USR1@30", *request.options]
    words = shlex.join([*command, "--device", "gpu" if gpus else "cpu"])
    # `exec`, because the signal reaches only the batch shell's own process.
    line = f'exec {words} --shard "$SLURM_ARRAY_TASK_ID/{shards}"'
    lines = [_ON_GPUS if gpus else _ON_CPUS, line]
    return Batch("epijax", "task-%A_%a.log", SbatchOptions(options, request.unset), lines)


def submit_check(
    command: Sequence[str], after: Queued, resources: Resources, folder: Path
) -> Queued:
    """Submit `command` to run once the job `after` has ended, in the first way that is accepted."""
    requests = resources.for_check()
    if after.cluster:  # Given a list of clusters, sbatch might choose another for the check.
        there = f"--clusters={after.cluster}"
        requests = [replace(request, options=[*request.options, there]) for request in requests]
    *preferred, last = (
        Batch("epijax-check", "check-%j.log", request, [f"exec {shlex.join(command)}"])
        for request in requests
    )
    # `afterok` would wait for ever once a task had failed.
    dependency = f"--dependency=afterany:{after.number}"
    for check in preferred:
        try:
            check.submit(folder, "--test-only")  # This also refuses what would only ever wait.
            return check.submit(folder, dependency)
        except InputError:
            continue
    return last.submit(folder, dependency)


def _anchored(options: Sequence[str]) -> list[str]:
    """With the user's logs where plain `sbatch` would put them, though the job runs elsewhere."""
    folders = [
        option.partition("=")[2] for option in options if full_option_name(option) == "chdir"
    ]
    home, anchored = Path(*folders[-1:]).absolute(), []
    for option in options:
        flag, _, value = option.partition("=")
        if full_option_name(option) in ("output", "error") and value:
            parent = Path(value).parent  # An absolute one may be on the nodes' own disks.
            if "%" not in str(parent) and not parent.is_absolute() and not (home / parent).is_dir():
                raise InputError(
                    f"--sbatch {option!r}: there is no folder {home / parent}, and SLURM would "
                    "fail every task without a word"
                )
            option = f"{flag}={value if parent.is_absolute() else _pattern(home, value)}"
        anchored.append(option)
    return anchored


def _pattern(folder: Path, log: str) -> Path:
    """SLURM expands patterns in the whole path of a log, the folder's part included."""
    if "\\" in str(folder):
        raise InputError(f"SLURM cannot write logs to {folder}, which has a backslash; rename it")
    return Path(str(folder).replace("%", "%%"), log)


def _ranges(numbers: Sequence[int]) -> str:
    """0,1,2,5 as 0-2,5."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
