"""Batch scripts for SLURM, and handing them to `sbatch`."""

import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from epijax.errors import InputError

MAX_SHARDS = 1000  # Within SLURM's default MaxArraySize.

# A directive is not read by a shell and has no reliable quoting, so its values are kept plain.
_PLAIN = re.compile(r"[\w.,:+@/-]+", re.ASCII)
_OPTION = re.compile(r"--[a-z][a-z-]*(=[^\s'\"#\\]+)?", re.ASCII)


@dataclass(frozen=True)
class Resources:
    """What each task asks for. `extra` holds further sbatch options, such as `--qos=long`."""

    partition: str | None = None
    account: str | None = None
    time: str | None = None
    memory: str | None = None
    cpus: int = 1
    gpus: str | None = None
    throttle: int | None = None
    extra: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("partition", "account", "time", "memory", "gpus"):
            if (value := getattr(self, name)) is not None and not _PLAIN.fullmatch(value):
                raise InputError(
                    f"--{name} {value!r}: use only letters, digits and . , : + @ / - _"
                )
        for option in self.extra:
            if not _OPTION.fullmatch(option):
                raise InputError(f"--sbatch {option!r}: write it like --sbatch=--qos=long")

    def shared(self) -> list[str]:
        named = {"partition": self.partition, "account": self.account, "time": self.time}
        named |= {"mem": self.memory, "open-mode": "append"}
        return [f"--{name}={value}" for name, value in named.items() if value] + list(self.extra)


def array_script(
    command: Sequence[str], tasks: Sequence[int], shards: int, resources: Resources
) -> str:
    """Runs `command --shard K/shards` for each K in `tasks`."""
    throttle = f"%{resources.throttle}" if resources.throttle else ""
    options = [
        "--job-name=epijax",
        f"--array={_ranges(tasks)}{throttle}",
        f"--cpus-per-task={resources.cpus}",
        *([f"--gres=gpu:{resources.gpus}"] if resources.gpus else []),
        "--output=task-%A_%a.log",
        "--signal=B:USR1@30",
        *resources.shared(),
    ]
    # `exec`, because the signal reaches only the batch shell's own process.
    return _script(options, f'exec {shlex.join(command)} --shard "$SLURM_ARRAY_TASK_ID/{shards}"')


def check_script(command: Sequence[str], resources: Resources) -> str:
    options = ["--job-name=epijax-check", "--output=check-%j.log", *resources.shared()]
    return _script(options, f"exec {shlex.join(command)}")


def sbatch(script: str, folder: Path, *options: str) -> str:
    """Submit a script to run in `folder`, and give the job's number."""
    if shutil.which("sbatch") is None:
        raise InputError("there is no sbatch here; run this on the cluster, or use --dry-run")
    if "\\" in str(folder):
        raise InputError(f"SLURM cannot write logs to {folder}, which has a backslash; rename it")
    # SLURM expands patterns in the whole path of the log, the folder's part included.
    log = Path(str(folder).replace("%", "%%"), re.findall("--output=(.*)", script)[0])
    command = ["sbatch", "--parsable", f"--chdir={folder}", f"--output={log}", *options]
    done = subprocess.run(command, input=script, capture_output=True, text=True, check=False)
    if done.returncode:
        raise InputError(f"sbatch refused the job: {done.stderr.strip()}")
    return done.stdout.strip().partition(";")[0]


def _script(options: Sequence[str], line: str) -> str:
    return "\n".join(["#!/bin/bash", *(f"#SBATCH {option}" for option in options), "", line, ""])


def _ranges(numbers: Sequence[int]) -> str:
    """0,1,2,5 as 0-2,5."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
