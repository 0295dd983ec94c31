"""Compiled programs kept on disk, in the folder that `EPIJAX_CACHE` names.

JAX's own cache needs the program traced first, which takes as long as a small sweep, and its writes
are not atomic. Here a program is filed under a digest of its text, and can also be found without
tracing by a digest of all that went into it.
"""

import hashlib
import os
import pickle
import platform
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from epijax.engine.runtime import CPU_OPTIONS, compile_for, program_text

_MOST_BYTES = 500 * 10**6
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "optimistix", "numpy")


def compiled(lower: Callable[[], Any], device: Any, recipe: str) -> Any:
    """`lower().compile()`. Calls with the same `recipe` must lower to the same program."""
    if not (setting := os.environ.get("EPIJAX_CACHE")):
        return compile_for(device, lower())
    folder = Path(setting)
    machine = f"{_machine()} {device.device_kind} {device.id} {os.environ.get('XLA_FLAGS')}"
    pointer = folder / _digest(
        f"{machine} {_source()} {sorted(jax.config.values.items())} {recipe}"
    )
    with suppress(Exception):
        return _load(folder / pointer.read_text(), device)

    lowered = lower()
    text = program_text(lowered)
    if "callback" in text:  # These point into the running process.
        return compile_for(device, lowered)
    entry = folder / _digest(f"{machine} {CPU_OPTIONS} {lowered.in_tree} {lowered.out_tree} {text}")
    try:
        program = _load(entry, device)
    except Exception:  # Absent or damaged.
        program = compile_for(device, lowered)
        with suppress(Exception):
            payload = pickle.dumps(serialize_executable.serialize(program))
            _write(entry, hashlib.sha256(payload).digest() + payload)
            _prune(folder)
    if "custom_call" not in text:  # LAPACK's routines are set up only by lowering a call to one.
        with suppress(OSError):
            _write(pointer, entry.name.encode())
    return program


def _load(entry: Path, device: Any) -> Any:
    content = entry.read_bytes()
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        raise ValueError(f"{entry} is damaged")
    os.utime(entry)
    program, inputs, outputs = pickle.loads(content[32:])
    return serialize_executable.deserialize_and_load(
        program, inputs, outputs, backend=device.client, execution_devices=[device]
    )


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_name(_digest(uuid.uuid4().hex))
    draft.write_bytes(content)
    draft.replace(path)


def _prune(folder: Path) -> None:
    """Drop what was used longest ago."""
    files, total = [(file.stat(), file) for file in folder.glob("*.epijax")], 0
    for stat, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (total := total + stat.st_size + 4096) > _MOST_BYTES:
            file.unlink()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest() + ".epijax"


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
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
