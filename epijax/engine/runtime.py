"""What the engine needs of the machine that it runs on."""

import math
import os
import re
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Protocol

from epijax.errors import InputError

_EXTRA = "--xla_backend_extra_options="
# Options that XLA takes only for a whole process.
_BACKEND = {
    "xla_cpu_small_while_loop_byte_threshold": 10**10,  # A time loop becomes one function,
    "xla_force_enable_experimental_llvm_ir_gemm": 1,  # with tiled matrix products of any size.
    "xla_cpu_disable_loop_unrolling": 1,  # A loop over runs, once unrolled, is not vectorised.
}


class DeviceChoice(Protocol):
    @property
    def platform(self) -> str: ...

    def computing(self) -> AbstractContextManager[None]:
        """While inside, this thread's jobs compute on it."""


def prepare() -> None:
    """Set the options that make a solve several times faster. The user's own flags are kept.

    This works only before JAX first computes something.
    """
    flags = _users_flags()
    if ours := ",".join(f"{key}={value}" for key, value in _BACKEND.items() if key not in flags):
        # Only the last of these flags counts, so ours join the user's, inside any quotes.
        flags, joined = re.subn(f"{_EXTRA}['\"]?", rf"\g<0>{ours},", flags)
        os.environ["XLA_FLAGS"] = flags if joined else f"{flags} {_EXTRA}{ours}".strip()
    # Shards and dask workers may share a GPU, of which each would otherwise claim three quarters.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _users_flags() -> str:
    """The flags that XLA_FLAGS gives. XLA takes a value without a leading `-` as a file name."""
    setting = os.environ.get("XLA_FLAGS", "")
    if not setting.strip() or setting.lstrip().startswith("-"):
        return setting
    try:
        return os.fsdecode(Path(setting).read_bytes())
    except OSError as error:
        raise InputError(
            f"XLA_FLAGS={setting}: it does not start with --, so it must name a file of flags, and "
            f"that cannot be read ({error.strerror}). Correct the variable, or unset it."
        ) from None


def usable_cores() -> int:
    """The cores this process may use, by its affinity, its SLURM task and its container."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    with suppress(KeyError, ValueError):
        limits.append(
            int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ["SLURM_CPUS_ON_NODE"])
        )
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(math.ceil(quota / period))
    return min(limit or 1 for limit in limits)
