"""JAX's settings and devices, as the engine needs them."""

import hashlib
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from epijax.deferred import jax
from epijax.errors import InputError

_EXTRA = "--xla_backend_extra_options="
_ONE_LOOP = "xla_cpu_small_while_loop_byte_threshold"
# Wide vectors, and no calls to YNNPACK, which keep a loop from being compiled whole.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}


def prepare() -> None:
    """Ask XLA to compile a whole time loop as one function, which is several times faster.

    This works only before JAX first computes something. The user's own flags are kept.
    """
    flags, option = os.environ.get("XLA_FLAGS", ""), f"{_EXTRA}{_ONE_LOOP}=100000000"
    if _ONE_LOOP not in flags:
        merged = flags.replace(_EXTRA, f"{option},") if _EXTRA in flags else f"{flags} {option}"
        os.environ["XLA_FLAGS"] = merged.strip()
    # Shards and dask workers may share a GPU, of which each would otherwise claim three quarters.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def compile_for(device: Any, lowered: Any) -> Any:
    """Compile with those of our options that this version of XLA has: all are internal to it."""
    options = dict(CPU_OPTIONS) if device.platform == "cpu" else {}
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := [name for name in options if name in str(error)]):
                raise
            del options[refused[0]]


def program_text(lowered: Any) -> str:
    """Text that differs whenever the program does.

    Newer JAX leaves large constants out of a program's own text, and has no public way to them.
    """
    text = lowered.as_text()
    hoisted = lowered._lowering.const_args if "jax.const" in text else ()
    return text + "".join(hashlib.sha256(np.asarray(c).tobytes()).hexdigest() for c in hoisted)


@contextmanager
def computing_on(device: Any) -> Iterator[None]:
    """Float64 and a device for this thread alone; JAX's global settings stay the user's."""
    with jax.enable_x64(True), jax.default_device(device):
        yield


def current_device() -> Any:
    return jax.default_device.value or jax.local_devices()[0]


def devices(kind: str | None) -> list[Any]:
    """This process's devices of that kind, or of the best kind it has."""
    if kind not in (None, "cpu", "gpu"):
        raise InputError(f"the device must be cpu or gpu, not {kind!r}")
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        raise InputError(
            f"--device {kind}: JAX finds no {str(kind).upper()} here. Install the cuda extra on a "
            "machine that has one, or use --device cpu."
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
