"""From a function's name and its arguments to a compiled program, which is made only once.

A *kernel* is a JAX function whose first argument is a *problem*: a pytree, such as a model with its
parameter values. Its structure is static and its leaves are traced, so new values need no new
program. A compiled program is cached under a *key*, a digest of all that went into it. Every job
compiles its kernels through `compile_kernel`, most by way of `compile/batcher.py`.

A kernel is named by a string, "module:function", and imported only if it has to be compiled. A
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
from epijax.compile.cache import SizedProgram
from epijax.compile.devices import current_device
from epijax.compile.signature import structure_digest
from epijax.engine.machine import require_memory

MOST_IN_MEMORY = 128  # Compiled programs that a process keeps; the least recently used go first.

# XLA's options for every program on a CPU. Those that XLA takes only for a whole process are set
# by `engine/runtime.py`, which must do so before JAX first computes.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Without threads, a matrix product within the time loop is tiled, and ten times as fast.
    "xla_cpu_multi_thread_eigen": False,
    # A call to the library YNNPACK would keep the time loop from being compiled as one function.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
XlaOptions = tuple[tuple[str, bool | int | str], ...]
"""XLA options for one kernel, as (name, value) pairs that add to or override `CPU_OPTIONS`."""

_NO_FUSION_EMITTERS = ("xla_cpu_use_fusion_emitters", False)

QUICK_TO_COMPILE: XlaOptions = (("xla_backend_optimization_level", 0), _NO_FUSION_EMITTERS)
"""Options under which a kernel compiles in about half the time, and runs several times slower."""

FOR_DERIVATIVES: XlaOptions = (
    ("xla_cpu_opt_preset", "CPU_OPT_PRESET_FAST_COMPILE"),
    _NO_FUSION_EMITTERS,
)
"""Options for a differentiated solve. Every derivative reads the solve's Runge-Kutta stages, which
XLA would otherwise compute again for each derivative. Other solves are quicker without these."""

_programs: OrderedDict[str, SizedProgram] = OrderedDict()  # By key, the most recently used last.
_key_locks: dict[str, Lock] = {}  # Threads that need the same program wait for one to compile it.
_tables_lock = Lock()  # Guards the two tables above.
_tracing_lock = Lock()  # Tracing changes settings of the whole process, so threads take turns.
# What this thread calls just before it waits for XLA; see `while_compiling`.
_on_compiling: ContextVar[Callable[[], object]] = ContextVar("on_compiling", default=lambda: None)
# Whether this thread's last compilation was served by JAX's own persistent cache.
_from_cache_of_jax: ContextVar[bool] = ContextVar("from_cache_of_jax", default=False)


def _note_hit_in_cache_of_jax(event: str, **_: str | int) -> None:
    """Listen to JAX's monitoring events, and record a hit in its persistent cache."""
    if event == "/jax/compilation_cache/cache_hits":
        _from_cache_of_jax.set(True)


jax.monitoring.register_event_listener(_note_hit_in_cache_of_jax)


def compile_kernel(
    kernel: str, problem: object, *like: object, tuning: XlaOptions = ()
) -> Callable[..., Any]:
    """Return `lambda *arguments: kernel(problem, *arguments)`, compiled for the current device.

    Args:
        kernel: The function's name, as "module:function".
        problem: The kernel's first argument. Its leaves are put on the device once.
        like: Examples of the kernel's other arguments. Only their structure, shapes and dtypes
            matter.
        tuning: XLA options for this kernel. They apply only on a CPU.

    Raises:
        TooLargeError: If on a CPU the program needs more memory than this process may use.
    """
    device = current_device()
    options = CPU_OPTIONS | dict(tuning) if device.platform == "cpu" else {}
    leaves, tree = jax.tree.flatten(problem)
    numbers = jax.device_put([np.asarray(leaf) for leaf in leaves], device)
    key = cache.key_for(device, f"{kernel} {options} {structure_digest((problem, like))}")

    def lower() -> Lowered:
        """Import the kernel and trace it. This is skipped if the program is in a cache."""
        function = resolve_name(kernel)

        def epijax_kernel(numbers: list[jax.Array], *arguments: object) -> object:
            """Rebuild the problem from its traced numbers, and call the kernel on it."""
            return function(jax.tree.unflatten(tree, numbers), *arguments)

        with _tracing_lock, _without_garbage_collection(), _without_equinox_checks():
            return jax.jit(epijax_kernel).lower(numbers, *jax.device_put(like, device))

    program = _find_or_compile(key, device, lower, options)
    require_memory(
        program.memory_bytes,
        "to be solved",
        "Use fewer labels, time.points, solver.steps or free values",
    )
    return lambda *arguments: program.compiled(numbers, *arguments)


@contextmanager
def while_compiling(task: Callable[[], object]) -> Iterator[None]:
    """Start `task` on a second thread when the `with` body first has to compile a program.

    XLA releases the GIL while it compiles, so the task, which usually compiles another program,
    costs little time. If the body finds all its programs cached, the task never runs. Leaving the
    context waits for the task, and ignores any error in it.
    """
    with ThreadPoolExecutor(1, "epijax-compile") as pool:
        token = _on_compiling.set(once(lambda: pool.submit(task)))
        try:
            yield
        finally:
            _on_compiling.reset(token)


def _find_or_compile(
    key: str, device: jax.Device, lower: Callable[[], Lowered], options: dict[str, Any]
) -> SizedProgram:
    """Return the program with this key from memory, or from the disk, or else compile it."""
    with _tables_lock:
        lock = _key_locks.setdefault(key, Lock())
    with lock:
        program = _programs.get(key) or cache.load(key, device)
        if program is None:
            lowered = lower()
            _on_compiling.get()()
            _from_cache_of_jax.set(False)
            compiled = _compile(lowered, options)
            program = SizedProgram(
                compiled, _memory_bytes(compiled) if device.platform == "cpu" else 0
            )
            # A program that JAX loaded from its own cache lacks its machine code if saved again.
            if not _from_cache_of_jax.get():
                cache.save(key, program, lowered.as_text())
        with _tables_lock:
            _programs[key] = program
            _programs.move_to_end(key)
            while len(_programs) > MOST_IN_MEMORY:
                _key_locks.pop(_programs.popitem(last=False)[0], None)
    return program


def _memory_bytes(compiled: Compiled) -> int:
    """Return the size of a program's arguments, temporaries and results; 0 if XLA cannot tell."""
    needs = compiled.memory_analysis()
    if not needs:
        return 0
    return needs.argument_size_in_bytes + needs.temp_size_in_bytes + needs.output_size_in_bytes


def _compile(lowered: Lowered, options: dict[str, Any]) -> Compiled:
    """Compile, leaving out any of the options that this version of XLA rejects.

    All of the options are internal to XLA, so any release may drop one.
    """
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in options if name in str(error)]
            if not refused:
                raise
            del options[refused[0]]


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the garbage collector: tracing makes millions of objects and next to no garbage."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextmanager
def _without_equinox_checks() -> Iterator[None]:
    """Leave out equinox's run-time checks of diffrax's workings while a kernel is traced.

    The checks call back into Python, which is slow and cannot be cached on disk. Equinox reads the
    variable EQX_ON_ERROR once, on import, and the user's own code must keep that setting. So
    equinox's private copy of the setting is changed here, and then restored. If a release moves
    that copy, the checks just stay.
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
