"""What a job asks of SLURM, as options of `sbatch`."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from epijax.errors import InputError

# A directive is not read by a shell and has no reliable quoting, so its values are kept plain.
_PLAIN = re.compile(r"[\w.,:+@/-]+", re.ASCII)
_OPTION = re.compile(r"--[a-z][a-z-]*(=[^\s'\"#\\]+)?", re.ASCII)

_GPU_COUNTS = ("gpus", "gpus-per-node", "gpus-per-socket", "gpus-per-task")
_GPU_LISTS = ("gres", "tres-per-task")
_GPU_DETAILS = (
    *("cpus-per-gpu", "mem-per-gpu", "ntasks-per-gpu"),
    *("gpu-bind", "gpu-freq", "gres-flags", "tres-bind"),
)
_GPU = (*_GPU_COUNTS, *_GPU_LISTS, *_GPU_DETAILS)
# Other ways than --cpus-per-task to say how many cores a task gets.
_CORES = ("exclusive", "mincpus", "cpus-per-gpu", "tres-per-task")
_NO_JOB = ("wrap", "test-only", "quiet", "help", "usage", "version")
# What would make the check an array, or hold it up, or mix its log with those of the tasks.
_ARRAY_ONLY = ("array", "job-name", "output", "error", "dependency", "hold", "wait", "signal")
_ANYWHERE = ("account", "clusters", "comment", "export", "mail-type", "mail-user", "wckey", "chdir")
_KNOWN = {*_GPU, *_CORES, *_NO_JOB, *_ARRAY_ONLY, *_ANYWHERE, "cpus-per-task", "mem", "time"}
_VARIABLES = {"array-inx": "array", "timelimit": "time", "mem-per-node": "mem"}


@dataclass(frozen=True)
class SbatchOptions:
    """Options, of which a later one beats an earlier; and variables to do without."""

    options: Sequence[str]
    unset: Collection[str] = ()


@dataclass(frozen=True)
class Resources:
    """What each task asks for. `extra` holds further sbatch options, such as `--qos=long`.

    The user's `SBATCH_*` variables fill in what these leave open.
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
        for name in ("partition", "account", "time", "memory", "gpus"):
            if (value := getattr(self, name)) is not None and not _PLAIN.fullmatch(value):
                raise InputError(
                    f"--{name} {value!r}: use only letters, digits and . , : + @ / - _"
                )
        for option in self.extra:
            if not _OPTION.fullmatch(option):
                raise InputError(f"--sbatch {option!r}: write it like --sbatch=--qos=long")
            if full_option_name(option) in _NO_JOB:
                raise InputError(
                    f"--sbatch {option!r}: sbatch would then not queue the array, or not "
                    "give its number; leave it out"
                )

    @property
    def uses_gpus(self) -> bool:
        request = self.for_tasks()
        inherited = [option for name, option in _inherited().items() if name not in request.unset]
        last = {full_option_name(option): option for option in [*inherited, *request.options]}
        return any(_gpus_in(option) for option in last.values())

    def for_tasks(self) -> SbatchOptions:
        named = {"partition": self.partition, "account": self.account, "time": self.time}
        named |= {"mem": self.memory, "open-mode": "append"}
        given = [f"--{name}={value}" for name, value in named.items() if value] + list(self.extra)
        if self.gpus and _gpus_in(gres := f"--gres=gpu:{self.gpus}"):
            # Only the last --gres counts, so one for a scratch disk would take the GPUs away.
            others = [option for option in given if full_option_name(option) == "gres"][-1:]
            if not others or _gpus_in(others[0]) is None:
                given.append(",".join([gres, *(o.partition("=")[2] for o in others)]))
        # Different ways of asking for GPUs add up or clash, where one should beat the other.
        said = self.gpus is not None or any(_gpus_in(option) is not None for option in given)
        unset = [name for name, option in _inherited().items() if said and _gpus_in(option)]
        if said and not any(map(_gpus_in, given)):
            unset += _variables(_GPU_DETAILS)
        inherited = [option for name, option in _inherited().items() if name not in unset]
        if cpus := self._cpus_per_task(given, inherited):
            return SbatchOptions([f"--cpus-per-task={cpus}", *given], unset)
        # Submitted from within a job, the tasks would take that job's count of cores for their own.
        return SbatchOptions(given, [*unset, "SLURM_CPUS_PER_TASK"])

    def _cpus_per_task(self, given: Sequence[str], inherited: Sequence[str]) -> int | None:
        """What to send as --cpus-per-task, or None where other options decide the cores."""
        if any(map(_counts_cores, given)):  # They beat --cpus, and sbatch refuses the two together.
            return None
        left_to_slurm = any(full_option_name(option) in _CORES for option in [*given, *inherited])
        return self.cpus or (None if left_to_slurm else 1)

    def for_check(self) -> list[SbatchOptions]:
        """Ways to ask for the final check, the cheapest first, since sites refuse some of them."""
        tasks = self.for_tasks()
        same = [option for option in tasks.options if full_option_name(option) not in _ARRAY_ONLY]
        unset = [*tasks.unset, *_variables(_ARRAY_ONLY)]
        small = [o for o in same if full_option_name(o) not in (*_GPU, *_CORES, "cpus-per-task")]
        elsewhere = SbatchOptions(
            ["--time=10", *(option for option in same if full_option_name(option) in _ANYWHERE)],
            _inherited().keys() - set(_variables(_ANYWHERE)),
        )
        beside, alike = (
            SbatchOptions(small, [*unset, *_variables(_GPU + _CORES)]),
            SbatchOptions(same, unset),
        )
        return [elsewhere, beside, alike] if self.uses_gpus else [beside, alike]


def full_option_name(option: str) -> str:
    """An option's name, in full if it matters here: sbatch takes any clear abbreviation."""
    name = option.partition("=")[0].removeprefix("--")
    longer = [known for known in _KNOWN if known.startswith(name)]
    return longer[0] if len(longer) == 1 else name


def _counts_cores(option: str) -> bool:
    """Whether an option gives a task's number of cores, in another way than --cpus-per-task."""
    name, entries = full_option_name(option), option.partition("=")[2].split(",")
    if name == "tres-per-task":
        return any(re.match("cpu[:=]", entry) for entry in entries)
    return name == "cpus-per-gpu"


def _gpus_in(option: str) -> bool | None:
    """Whether an option asks for GPUs, or parts of them; None if it does not speak of any."""
    name, entries = full_option_name(option), option.partition("=")[2].split(",")
    if name in _GPU_LISTS:
        entries = [e for e in entries if re.match(r"(gres[:/])?(gpu|mps|shard|none)($|[:=])", e)]
    elif name not in _GPU_COUNTS:
        return None
    return any(not re.fullmatch(r"(.*[:=])?0+|none|", e) for e in entries) if entries else None


def _inherited() -> dict[str, str]:
    """The option that each `SBATCH_*` variable stands for."""
    found = {}
    for variable, value in os.environ.items():
        if variable.startswith("SBATCH_"):
            name = variable.removeprefix("SBATCH_").lower().replace("_", "-")
            found[variable] = f"--{_VARIABLES.get(name, name)}={value}"
    return found


def _variables(names: Collection[str]) -> list[str]:
    return [
        variable for variable, option in _inherited().items() if full_option_name(option) in names
    ]
