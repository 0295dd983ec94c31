"""How much memory this process may use, and refusing a run that needs more."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from epijax.errors import InputError
from epijax.text import in_bytes

RESULT_COPIES = 3
"""How many times over a result is held at once: by the solver, by its chunk, and to be written."""

_CGROUPS = Path("/sys/fs/cgroup")


class TooLargeError(InputError):
    """One run needs more memory than this process may use."""


def usable_memory() -> float:
    """In bytes: the least of the machine's memory, its SLURM job's or container's, and `ulimit`."""
    limits = [math.inf, *_cgroup_limits()]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)  # No limit reads as -1.


def require_room(needed: int, purpose: str, remedy: str) -> None:
    """Refuse a run that needs more bytes for the `purpose` than this process may use."""
    if needed > (usable := usable_memory()):
        raise TooLargeError(
            f"one run needs about {in_bytes(needed)} of memory {purpose}, and this process may use "
            f"{in_bytes(usable)}. {remedy}; or run it where there is more memory."
        )


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control groups and of those above them, on Linux."""
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in groups:
        if controllers in ("", "memory"):  # Versions 2 and 1.
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):
                    yield int((_CGROUPS / controllers / folder / name).read_text())
