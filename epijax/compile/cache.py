"""Compiled programs kept on disk, which `compile/compiler.py` consults before it compiles.

JAX's own cache needs the program traced first, which takes as long as a small sweep, and its writes
are not atomic. Here a program is filed under a *key*: a digest of all that went into it, which can
be computed without tracing. A cache that is damaged or read-only costs only time.
"""

import hashlib
import os
import pickle
import platform
import uuid
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options
from jax.stages import Compiled

MOST_BYTES = 500 * 10**6  # Beyond this size, the cache drops its least recently used programs.

# The libraries whose code may be traced into a program.
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "optimistix", "blackjax", "numpy")
_SUFFIX = ".epijax"
_DIGEST_BYTES = 32  # The length of the SHA-256 with which each file starts.
_FILE_OVERHEAD = 4096  # Bytes that a file is taken to use on the disk, beyond its content.
_JAX_SETTINGS = (  # The settings of JAX that change what is traced.
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


class SizedProgram(NamedTuple):
    """A compiled program with the memory that it needs, saved because XLA is slow to report it.

    Attributes:
        compiled: The program itself.
        memory_bytes: The main memory that one call needs; 0 on a GPU, or if XLA cannot tell.
    """

    compiled: Compiled
    memory_bytes: int


def key_for(device: jax.Device, description: str) -> str:
    """Return the key of the program that this process would compile for a device.

    The key covers the machine, the libraries, epijax's source, and the settings of JAX and XLA.

    Args:
        device: The device that the program is for.
        description: Text that identifies the function, its options and its arguments' structure.
    """
    settings = [jax.config.values.get(name) for name in _JAX_SETTINGS]
    # XLA reads XLA_FLAGS only once, so the variable does not tell which options are in force.
    options = get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()
    where = f"{device.platform} {device.device_kind} {device.id} {_digest(options).hex()}"
    everything = f"{_describe_machine()} {_source_digest()} {settings} {where} {description}"
    return _digest(everything.encode()).hex()


def load(key: str, device: jax.Device) -> SizedProgram | None:
    """Return the program filed under `key`, or None if it is absent, damaged or does not load."""
    folder = _cache_folder()
    if folder is None:
        return None
    with suppress(Exception):
        entry = folder / (key + _SUFFIX)
        content = entry.read_bytes()
        checksum, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if _digest(key.encode() + payload) == checksum:
            with suppress(OSError):
                os.utime(entry)  # Marks it as recently used.
            (code, inputs, outputs), memory_bytes, calls_libraries = pickle.loads(payload)
            if calls_libraries:  # LAPACK's routines are set up only by lowering a call to one.
                jax.jit(jax.numpy.linalg.eigvals).lower(np.eye(2))
            compiled = serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
            return SizedProgram(compiled, memory_bytes)
    return None


def save(key: str, program: SizedProgram, lowered_text: str) -> None:
    """File the program under `key` in one atomic step, if that is possible.

    A program whose StableHLO, `lowered_text`, calls back into Python is not saved, since the
    callback points into the running process.
    """
    folder = _cache_folder()
    if folder is None or "callback" in lowered_text:
        return
    with suppress(Exception):
        calls_libraries = "custom_call" in lowered_text
        serialised = serialize_executable.serialize(program.compiled)
        payload = pickle.dumps((serialised, program.memory_bytes, calls_libraries))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = folder / (uuid.uuid4().hex + _SUFFIX)
        draft.write_bytes(_digest(key.encode() + payload) + payload)
        draft.replace(folder / (key + _SUFFIX))
        _prune(folder)


def _cache_folder() -> Path | None:
    """Return $EPIJAX_CACHE, by default ~/.cache/epijax; or None (no cache) if it is set to ""."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (no home is no error)
    setting = os.environ.get("EPIJAX_CACHE", str(Path(home, "epijax")))
    return Path(setting) if setting else None


def _prune(folder: Path) -> None:
    """Delete the least recently used programs until the rest fit within `MOST_BYTES`."""
    files, total = [(file.stat(), file) for file in folder.glob(f"*{_SUFFIX}")], 0
    for stat, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        total += stat.st_size + _FILE_OVERHEAD
        if total > MOST_BYTES:
            file.unlink()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


@cache
def _describe_machine() -> str:
    """Return text that identifies the CPU's instruction sets, the Python and the libraries.

    A cluster's nodes may share a home folder and differ in their instructions. Where those cannot
    be read, the host's name stands in for them.
    """
    features = platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [version(name) for name in _LIBRARIES]
    return f"{platform.machine()} {platform.python_version()} {features} {versions}"


@cache
def _source_digest() -> str:
    """Return a digest of all of epijax's source, so that any edit invalidates cached programs."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _digest(b"".join(file.read_bytes() for file in files)).hex()
