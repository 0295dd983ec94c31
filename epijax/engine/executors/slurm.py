"""Batch scripts for SLURM, and handing them to `sbatch`. `epijax submit` calls this.

The work is split into N parts, called *shards*, and task K of a SLURM job array computes shard K. A
second SLURM job, the *check*, waits for the array and then reports whether all the results are
there.
"""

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
class QueuedJob:
    """A job that SLURM has accepted.

    Attributes:
        number: The job's id, which is unique only within its cluster.
        cluster: That cluster's name, or empty for the local one.
    """

    number: str
    cluster: str = ""

    def __str__(self) -> str:
        return f"{self.number} on cluster {self.cluster}" if self.cluster else self.number


@dataclass(frozen=True)
class BatchJob:
    """A script for `sbatch`, with what it asks for.

    Attributes:
        name: The job's name.
        log: The pattern of its log's file name, unless `request` gives another.
        request: Its options, and the environment variables to submit it without.
        lines: The shell commands that it runs.
    """

    name: str
    log: str
    request: SbatchOptions
    lines: Sequence[str]

    @property
    def script(self) -> str:
        """The text of the batch script, with the options as #SBATCH directives."""
        options = [f"--job-name={self.name}", f"--output={self.log}", *self.request.options]
        directives = [f"#SBATCH {option}" for option in options]
        return "\n".join(["#!/bin/bash", *directives, "", *self.lines, ""])

    def submit(self, folder: Path, *more_options: str) -> QueuedJob:
        """Submit the job to run in `folder`, or raise an `InputError` if `sbatch` refuses it."""
        # The directives are repeated, since only the command line beats `SBATCH_*` variables.
        command = ["sbatch", "--parsable", *more_options, f"--job-name={self.name}"]
        command += [f"--chdir={folder}", f"--output={_log_pattern(folder, self.log)}"]
        command += _with_absolute_logs(self.request.options)
        if shutil.which("sbatch") is None:
            raise InputError("there is no sbatch here; run this on the cluster, or use --dry-run")
        environment = {
            name: value for name, value in os.environ.items() if name not in self.request.unset
        }
        done = subprocess.run(
            command, input=self.script, capture_output=True, text=True, env=environment, check=False
        )
        if done.returncode:
            raise InputError(f"sbatch refused the job: {done.stderr.strip()}")
        # A site's wrapper may print notices before the line "number" or "number;cluster".
        number, _, cluster = done.stdout.strip().rpartition("\n")[2].partition(";")
        return QueuedJob(number, cluster)


def shard_array(
    command: Sequence[str], tasks: Sequence[int], shards: int, resources: Resources
) -> BatchJob:
    """Return the job array that runs `command --device KIND --shard K/shards` for K in `tasks`.

    SLURM sends each task SIGUSR1 about 30 seconds before its time limit. The task then stops and
    prints how to resume.
    """
    throttle = f"%{resources.throttle}" if resources.throttle else ""
    request, uses_gpus = resources.for_tasks(), resources.uses_gpus
    options = [f"--array={_as_ranges(tasks)}{throttle}", "--signal=B:USR1@30", *request.options]
    words = shlex.join([*command, "--device", "gpu" if uses_gpus else "cpu"])
    # `exec`, because the signal reaches only the batch shell's own process.
    line = f'exec {words} --shard "$SLURM_ARRAY_TASK_ID/{shards}"'
    lines = [_ON_GPUS if uses_gpus else _ON_CPUS, line]
    return BatchJob("epijax", "task-%A_%a.log", SbatchOptions(options, request.unset), lines)


def submit_check(
    command: Sequence[str], after: QueuedJob, resources: Resources, folder: Path
) -> QueuedJob:
    """Submit `command` to run in `folder` once the job `after` has ended, however it ends.

    The check needs far less than the array's `resources`, but a site may refuse a smaller request.
    So several requests are tried, the cheapest first.
    """
    requests = resources.for_check()
    if after.cluster:  # Given a list of clusters, sbatch might choose another for the check.
        same_cluster = f"--clusters={after.cluster}"
        requests = [
            replace(request, options=[*request.options, same_cluster]) for request in requests
        ]
    *preferred, last = (
        BatchJob("epijax-check", "check-%j.log", request, [f"exec {shlex.join(command)}"])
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


def _with_absolute_logs(options: Sequence[str]) -> list[str]:
    """Return the options with --output and --error made absolute.

    The user's logs then go where plain `sbatch` would put them, though the job runs elsewhere.
    """
    folders = [
        option.partition("=")[2] for option in options if full_option_name(option) == "chdir"
    ]
    home = Path(*folders[-1:]).absolute()  # The last --chdir, or else the current folder.
    resolved = []
    for option in options:
        flag, _, value = option.partition("=")
        if full_option_name(option) in ("output", "error") and value:
            parent = Path(value).parent  # An absolute one may be on the nodes' own disks.
            if "%" not in str(parent) and not parent.is_absolute() and not (home / parent).is_dir():
                raise InputError(
                    f"--sbatch {option!r}: there is no folder {home / parent}, and SLURM would "
                    "fail every task without a word"
                )
            option = f"{flag}={value if parent.is_absolute() else _log_pattern(home, value)}"
        resolved.append(option)
    return resolved


def _log_pattern(folder: Path, log: str) -> Path:
    """Return the path of a log in `folder`, with any `%` in the folder's name escaped.

    SLURM expands patterns such as %j in the whole path, and not only in the file's name.
    """
    if "\\" in str(folder):
        raise InputError(f"SLURM cannot write logs to {folder}, which has a backslash; rename it")
    return Path(str(folder).replace("%", "%%"), log)


def _as_ranges(numbers: Sequence[int]) -> str:
    """Return rising numbers in the short form that --array takes.

    >>> _as_ranges([0, 1, 2, 5])
    '0-2,5'
    """
    ranges = []
    # Consecutive numbers are all the same distance from their places in the list.
    for _, group in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        first, *others = (number for _, number in group)
        ranges.append(f"{first}-{others[-1]}" if others else str(first))
    return ",".join(ranges)
