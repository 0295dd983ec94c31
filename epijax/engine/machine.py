"""How many cores and how much memory this process may use, and refusing work that needs more."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from epijax.errors import InputError
from epijax.text import format_bytes

RESULT_COPIES = 3
"""Copies of a result in memory at once: the solver's, the gathered one, and the one to write."""

_CGROUPS = Path("/sys/fs/cgroup")


class TooLargeError(InputError):
    """A single run, with one set of values, needs more memory than this process may use."""


def usable_cores() -> int:
    """Return the usable cores: the tightest limit of CPU affinity, SLURM and the container."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    with suppress(KeyError, ValueError):
        limits.append(
            int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ["SLURM_CPUS_ON_NODE"])
        )
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(math.ceil(quota / period))
    return min(limit or 1 for limit in limits)


def usable_memory() -> float:
    """Return the usable bytes: the tightest limit of RAM, cgroups (SLURM, Docker) and `ulimit`."""
    limits = [math.inf, *_cgroup_memory_limits()]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)  # No limit reads as -1.


def require_memory(needed: int, purpose: str, remedy: str) -> None:
    """Raise a `TooLargeError` if one run needs more bytes than this process may use.

    Args:
        needed: The bytes that one run needs.
        purpose: Words to follow "needs about 9 GB of memory", such as "to be solved".
        remedy: Advice without a full stop, such as "Ask for fewer time.points".
    """
    usable = usable_memory()
    if needed > usable:
        raise TooLargeError(
            f"one run needs about {format_bytes(needed)} of memory {purpose}, and this process "
            f"may use {format_bytes(usable)}. {remedy}; or run it where there is more memory."
        )


@cache  # Reading these files takes milliseconds, and every compiled program is checked.
def _cgroup_memory_limits() -> tuple[int, ...]:
    """Return the limits, in bytes, of this process's Linux control groups and those above them."""
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return ()
    limits = []
    for _, controllers, group in groups:
        if controllers in ("", "memory"):  # Versions 2 and 1 of control groups.
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            innermost = Path(group.lstrip("/"))
            for folder in (innermost, *innermost.parents):
                with suppress(OSError, ValueError):
                    limits.append(int((_CGROUPS / controllers / folder / name).read_text()))
    return tuple(limits)
