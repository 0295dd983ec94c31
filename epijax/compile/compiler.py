"""From a kernel's name and its arguments to a compiled program, which is made only once.

A kernel is named like `epijax.jobs.sweep.kernel:run`, and imported only if it has to be compiled. A
job that finds its programs in the cache thus saves the second that diffrax and optax take to load.
"""

import gc
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache as once
from importlib import import_module
from pkgutil import resolve_name
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from epijax.compile import cache
from epijax.compile.devices import current_device
from epijax.compile.signature import structure
from epijax.engine.memory import require_room

MOST_IN_MEMORY = 128

# Wide vectors; no calls to YNNPACK, which keep a loop from being compiled whole; and no threads in
# a matrix product, which within such a loop is then tiled, and ten times as fast.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
Tuning = tuple[tuple[str, bool | int | str], ...]
"""A kernel's own options, over those."""

_PLAIN_LOOPS = ("xla_cpu_use_fusion_emitters", False)

QUICK_TO_COMPILE: Tuning = (("xla_backend_optimization_level", 0), _PLAIN_LOOPS)
"""It compiles in about half the time, and runs several times slower."""

FOR_SLOPES: Tuning = (("xla_cpu_opt_preset", "CPU_OPT_PRESET_FAST_COMPILE"), _PLAIN_LOOPS)
"""For a differentiated solve. Every derivative reads the solve's own stages, and XLA would
otherwise compute them again for each. A plain solve is quicker without it."""

_programs: OrderedDict[str, Compiled] = OrderedDict()
_locks: dict[str, Lock] = {}
_bookkeeping, _tracing = Lock(), Lock()
_on_compiling: ContextVar[Callable[[], object]] = ContextVar("on_compiling", default=lambda: None)
_from_cache_of_jax: ContextVar[bool] = ContextVar("from_cache_of_jax", default=False)


def _note_cache_hit(event: str, **_: str | int) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _from_cache_of_jax.set(True)


jax.monitoring.register_event_listener(_note_cache_hit)


def bind(kernel: str, problem: object, *like: object, tuning: Tuning = ()) -> Callable[..., Any]:
    """`kernel(problem, ...)` on the current device, for further arguments shaped `like` these."""
    device = current_device()
    options = CPU_OPTIONS | dict(tuning) if device.platform == "cpu" else {}
    leaves, tree = jax.tree.flatten(problem)
    numbers = jax.device_put([np.asarray(leaf) for leaf in leaves], device)
    key = cache.key(device, f"{kernel} {options} {structure((problem, like))}")

    def lower() -> Lowered:
        function = resolve_name(kernel)

        def epijax_kernel(numbers: list[jax.Array], *arguments: object) -> object:
            return function(jax.tree.unflatten(tree, numbers), *arguments)

        with _tracing, _without_collecting(), _without_checks():
            return jax.jit(epijax_kernel).lower(numbers, *jax.device_put(like, device))

    program = _program(key, device, lower, options)
    if device.platform == "cpu" and (needs := program.memory_analysis()):
        require_room(
            needs.argument_size_in_bytes + needs.temp_size_in_bytes + needs.output_size_in_bytes,
            "to be solved",
            "Use fewer labels, time.points, solver.steps or free values",
        )
    return lambda *arguments: program(numbers, *arguments)


@contextmanager
def while_compiling(task: Callable[[], object]) -> Iterator[None]:
    """If this thread comes to wait for XLA, which leaves Python free, another one does the task."""
    with ThreadPoolExecutor(1, "epijax-compile") as pool:
        token = _on_compiling.set(once(lambda: pool.submit(task)))
        try:
            yield
        finally:
            _on_compiling.reset(token)


def _program(
    key: str, device: jax.Device, lower: Callable[[], Lowered], options: dict[str, Any]
) -> Compiled:
    with _bookkeeping:
        lock = _locks.setdefault(key, Lock())
    with lock:
        program = _programs.get(key) or cache.load(key, device)
        if program is None:
            lowered = lower()
            _on_compiling.get()()
            _from_cache_of_jax.set(False)
            program = _compile(lowered, options)
            # A program that JAX loaded from its own cache lacks its machine code if saved again.
            if not _from_cache_of_jax.get():
                cache.save(key, program, lowered.as_text())
        with _bookkeeping:
            _programs[key] = program
            _programs.move_to_end(key)
            while len(_programs) > MOST_IN_MEMORY:
                _locks.pop(_programs.popitem(last=False)[0], None)
    return program


def _compile(lowered: Lowered, options: dict[str, Any]) -> Compiled:
    """Compile with those of our options that this version of XLA has: all are internal to it."""
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := [name for name in options if name in str(error)]):
                raise
            del options[refused[0]]


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes millions of objects and next to no garbage."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextmanager
def _without_checks() -> Iterator[None]:
    """Leave out equinox's checks of diffrax's own workings while a kernel is traced.

    They call back into Python, which is slow and cannot be cached on disk. Equinox reads its
    setting once, on import, and the user's own code must keep it. If it has moved, the checks stay.
    """
    import_module("equinox")
    errors = sys.modules.get("equinox._errors")
    settings = vars(errors) if errors else {}
    before = settings.get("EQX_ON_ERROR")
    settings["EQX_ON_ERROR"] = "off"
    try:
        yield
    finally:
        settings["EQX_ON_ERROR"] = before
