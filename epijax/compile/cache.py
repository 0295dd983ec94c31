"""Compiled programs kept on disk. A cache that is damaged or read-only costs only time.

JAX's own cache needs the program traced first, which takes as long as a small sweep, and its writes
are not atomic. Here a program is filed under a digest of all that went into it.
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

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options
from jax.stages import Compiled

MOST_BYTES = 500 * 10**6

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "optimistix", "blackjax", "numpy")
_SUFFIX = ".epijax"
_SETTINGS = (  # Those of JAX that change what is traced.
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


def key(device: jax.Device, program: str) -> str:
    """The name that the program so described is filed under, if this process compiles it."""
    settings = [jax.config.values.get(name) for name in _SETTINGS]
    # XLA reads XLA_FLAGS only once, so the variable does not tell which options are in force.
    options = get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()
    where = f"{device.platform} {device.device_kind} {device.id} {_digest(options).hex()}"
    return _digest(f"{_machine()} {_source()} {settings} {where} {program}".encode()).hex()


def load(key: str, device: jax.Device) -> Compiled | None:
    if not (folder := _folder()):
        return None
    with suppress(Exception):
        content = (entry := folder / (key + _SUFFIX)).read_bytes()
        if _digest(key.encode() + content[32:]) == content[:32]:
            with suppress(OSError):
                os.utime(entry)
            (code, inputs, outputs), calls_libraries = pickle.loads(content[32:])
            if calls_libraries:  # LAPACK's routines are set up only by lowering a call to one.
                jax.jit(jax.numpy.linalg.eigvals).lower(np.eye(2))
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
    return None


def save(key: str, program: Compiled, text: str) -> None:
    if not (folder := _folder()) or "callback" in text:  # These point into the running process.
        return
    with suppress(Exception):
        payload = pickle.dumps((serialize_executable.serialize(program), "custom_call" in text))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = folder / (uuid.uuid4().hex + _SUFFIX)
        draft.write_bytes(_digest(key.encode() + payload) + payload)
        draft.replace(folder / (key + _SUFFIX))
        _prune(folder)


def _folder() -> Path | None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (no home is no error)
    setting = os.environ.get("EPIJAX_CACHE", str(Path(home, "epijax")))
    return Path(setting) if setting else None


def _prune(folder: Path) -> None:
    """Drop what was used longest ago."""
    files, total = [(file.stat(), file) for file in folder.glob(f"*{_SUFFIX}")], 0
    for stat, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (total := total + stat.st_size + 4096) > MOST_BYTES:
            file.unlink()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


@cache
def _machine() -> str:
    """A cluster's nodes may share a home folder and differ in their instructions."""
    features = platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    return (
        f"{platform.machine()} {platform.python_version()} {features} {[*map(version, _LIBRARIES)]}"
    )


@cache
def _source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _digest(b"".join(file.read_bytes() for file in files)).hex()
