"""From the flags of `epijax submit`, and the user's SBATCH_* variables, to options of `sbatch`.

Two jobs are submitted (see `slurm.py`): an array of *tasks* that compute, and a small final *check*
that reports on the results. A flag overrides an SBATCH_* variable. Sometimes SLURM would combine
the two instead, as with `--gpus 1` and SBATCH_GPUS_PER_NODE=4. The variable is then left out of the
environment of `sbatch`.
"""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from epijax.errors import InputError

# A directive is not read by a shell and has no reliable quoting, so its values are kept plain.
_PLAIN_VALUE = re.compile(r"[\w.,:+@/-]+", re.ASCII)
_LONG_OPTION = re.compile(r"--[a-z][a-z-]*(=[^\s'\"#\\]+)?", re.ASCII)

# Options that ask for GPUs: by a count, or as one entry in a list of resources.
_GPU_COUNTS = ("gpus", "gpus-per-node", "gpus-per-socket", "gpus-per-task")
_GPU_LISTS = ("gres", "tres-per-task")
# Options that make sense only in a job that has GPUs.
_GPU_DETAILS = (
    *("cpus-per-gpu", "mem-per-gpu", "ntasks-per-gpu"),
    *("gpu-bind", "gpu-freq", "gres-flags", "tres-bind"),
)
_GPU = (*_GPU_COUNTS, *_GPU_LISTS, *_GPU_DETAILS)
# Other ways than --cpus-per-task to say how many cores a task gets.
_CORES = ("exclusive", "mincpus", "cpus-per-gpu", "tres-per-task")
# Options with which sbatch would not queue our script, or not print the job's number.
_NO_JOB = ("wrap", "test-only", "quiet", "help", "usage", "version")
# What would make the check an array, or hold it up, or mix its log with those of the tasks.
_ARRAY_ONLY = ("array", "job-name", "output", "error", "dependency", "hold", "wait", "signal")
# Options that still apply if the check goes to another partition than the tasks.
_ANY_PARTITION = (
    *("account", "clusters", "comment", "export"),
    *("mail-type", "mail-user", "wckey", "chdir"),
)
_KNOWN = {*_GPU, *_CORES, *_NO_JOB, *_ARRAY_ONLY, *_ANY_PARTITION, "cpus-per-task", "mem", "time"}
# The SBATCH_* variables whose names are not those of their options.
_OPTION_OF_VARIABLE = {"array-inx": "array", "timelimit": "time", "mem-per-node": "mem"}


@dataclass(frozen=True)
class SbatchOptions:
    """How to call `sbatch` for one job.

    Attributes:
        options: Long options, such as `--time=10`. A later one beats an earlier.
        unset: The environment variables to call it without.
    """

    options: Sequence[str]
    unset: Collection[str] = ()


@dataclass(frozen=True)
class Resources:
    """What each task asks for, as the user gave it. SBATCH_* variables fill in what is None.

    Attributes:
        cpus: The cores of each task.
        gpus: The GPUs of each task, as "N" or "TYPE:N".
        throttle: The most tasks that may run at once.
        extra: Further options of `sbatch`, such as `--qos=long`, which beat the other fields.
    """

    partition: str | None = None
    account: str | None = None
    time: str | None = None
    memory: str | None = None
    cpus: int | None = None
    gpus: str | None = None
    throttle: int | None = None
    extra: Sequence[str] = ()

    def __post_init__(self) -> None:
        """Refuse values unsafe in an #SBATCH line, and options that stop sbatch giving a job id."""
        for name in ("partition", "account", "time", "memory", "gpus"):
            value = getattr(self, name)
            if value is not None and not _PLAIN_VALUE.fullmatch(value):
                raise InputError(
                    f"--{name} {value!r}: use only letters, digits and . , : + @ / - _"
                )
        for option in self.extra:
            if not _LONG_OPTION.fullmatch(option):
                raise InputError(f"--sbatch {option!r}: write it like --sbatch=--qos=long")
            if full_option_name(option) in _NO_JOB:
                raise InputError(
                    f"--sbatch {option!r}: sbatch would then not queue the array, or not "
                    "give its number; leave it out"
                )

    @property
    def uses_gpus(self) -> bool:
        """Whether the tasks get GPUs, by any flag, option or variable that is in force."""
        request = self.for_tasks()
        inherited = [
            option for name, option in _inherited_options().items() if name not in request.unset
        ]
        last = {full_option_name(option): option for option in [*inherited, *request.options]}
        return any(_asks_for_gpus(option) for option in last.values())

    def for_tasks(self) -> SbatchOptions:
        """Return the options for the array's tasks, and the environment variables to unset."""
        named = {"partition": self.partition, "account": self.account, "time": self.time}
        named |= {"mem": self.memory, "open-mode": "append"}
        given = [f"--{name}={value}" for name, value in named.items() if value] + list(self.extra)
        gres = f"--gres=gpu:{self.gpus}"
        if self.gpus and _asks_for_gpus(gres):
            # Only the last --gres counts, so one for a scratch disk would take the GPUs away.
            others = [option for option in given if full_option_name(option) == "gres"][-1:]
            if not others or _asks_for_gpus(others[0]) is None:
                given.append(",".join([gres, *(o.partition("=")[2] for o in others)]))
        # Different ways of asking for GPUs add up or clash, where one should beat the other.
        gpus_given = self.gpus is not None or any(
            _asks_for_gpus(option) is not None for option in given
        )
        unset = [
            name
            for name, option in _inherited_options().items()
            if gpus_given and _asks_for_gpus(option)
        ]
        if gpus_given and not any(map(_asks_for_gpus, given)):
            unset += _variables_for(_GPU_DETAILS)
        inherited = [option for name, option in _inherited_options().items() if name not in unset]
        cpus = self._cpus_per_task(given, inherited)
        if cpus:
            return SbatchOptions([f"--cpus-per-task={cpus}", *given], unset)
        # Submitted from within a job, the tasks would take that job's count of cores for their own.
        return SbatchOptions(given, [*unset, "SLURM_CPUS_PER_TASK"])

    def _cpus_per_task(self, given: Sequence[str], inherited: Sequence[str]) -> int | None:
        """Return the value for --cpus-per-task, or None where other options decide the cores.

        Args:
            given: The options from the user's flags.
            inherited: The options that the user's variables stand for.
        """
        if any(map(_counts_cores, given)):  # They beat --cpus, and sbatch refuses the two together.
            return None
        left_to_slurm = any(full_option_name(option) in _CORES for option in [*given, *inherited])
        return self.cpus or (None if left_to_slurm else 1)

    def for_check(self) -> list[SbatchOptions]:
        """Return the requests to try for the final check, the cheapest first, as sites refuse some.

        They are: ten minutes in the default partition (only if the tasks use GPUs); a task's
        request without its GPUs and extra cores; and a task's whole request.
        """
        tasks = self.for_tasks()
        like_a_task = SbatchOptions(
            [option for option in tasks.options if full_option_name(option) not in _ARRAY_ONLY],
            [*tasks.unset, *_variables_for(_ARRAY_ONLY)],
        )
        costly = (*_GPU, *_CORES, "cpus-per-task")
        on_one_core = SbatchOptions(
            [option for option in like_a_task.options if full_option_name(option) not in costly],
            [*like_a_task.unset, *_variables_for(_GPU + _CORES)],
        )
        if not self.uses_gpus:
            return [on_one_core, like_a_task]
        general = [
            option for option in like_a_task.options if full_option_name(option) in _ANY_PARTITION
        ]
        in_default_partition = SbatchOptions(
            ["--time=10", *general],
            _inherited_options().keys() - set(_variables_for(_ANY_PARTITION)),
        )
        return [in_default_partition, on_one_core, like_a_task]


def full_option_name(option: str) -> str:
    """Return an option's name, spelt out if it abbreviates one that this module knows.

    >>> full_option_name("--exclus=user")
    'exclusive'
    """
    name = option.partition("=")[0].removeprefix("--")
    longer = [known for known in _KNOWN if known.startswith(name)]
    return longer[0] if len(longer) == 1 else name


def _counts_cores(option: str) -> bool:
    """Return whether an option sets cores as --cpus-per-gpu or --tres-per-task=cpu=4 does."""
    name, entries = full_option_name(option), option.partition("=")[2].split(",")
    if name == "tres-per-task":
        return any(re.match("cpu[:=]", entry) for entry in entries)
    return name == "cpus-per-gpu"


def _asks_for_gpus(option: str) -> bool | None:
    """Return True if an option asks for GPUs, False if for zero GPUs, and None if it is unrelated.

    A part of a GPU (SLURM's `mps` or `shard`) counts as a GPU.

    >>> [_asks_for_gpus(option) for option in ("--gres=gpu:2", "--gpus=0", "--gres=tmp:10G")]
    [True, False, None]
    """
    name, entries = full_option_name(option), option.partition("=")[2].split(",")
    if name in _GPU_LISTS:
        about_gpus = re.compile(r"(gres[:/])?(gpu|mps|shard|none)($|[:=])")
        entries = [entry for entry in entries if about_gpus.match(entry)]
    elif name not in _GPU_COUNTS:
        return None
    if not entries:
        return None
    asks_for_none = re.compile(r"(.*[:=])?0+|none|")
    return not all(asks_for_none.fullmatch(entry) for entry in entries)


def _inherited_options() -> dict[str, str]:
    """Return the option that each SBATCH_* variable in the environment stands for, by variable.

    For example, SBATCH_TIMELIMIT=10 gives {"SBATCH_TIMELIMIT": "--time=10"}.
    """
    found = {}
    for variable, value in os.environ.items():
        if variable.startswith("SBATCH_"):
            name = variable.removeprefix("SBATCH_").lower().replace("_", "-")
            found[variable] = f"--{_OPTION_OF_VARIABLE.get(name, name)}={value}"
    return found


def _variables_for(names: Collection[str]) -> list[str]:
    """Return the SBATCH_* variables in the environment that stand for options with these names."""
    return [
        variable
        for variable, option in _inherited_options().items()
        if full_option_name(option) in names
    ]
