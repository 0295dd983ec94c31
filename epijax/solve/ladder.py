"""Which methods to try, in which order."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from jax import Array

from epijax.solve.method import Attempt, Method, Outcome, Request
from epijax.solve.methods import Adaptive, AdaptiveMemory, FixedMemory
from epijax.solve.options import Options
from epijax.status import Status

if TYPE_CHECKING:
    from epijax.solve.block import Block

_RTOL = {"float64": 1e-6, "float32": 1e-5}
_MAX_STEPS = 200_000
_MEMORY_RTOL = 1e-3
_CHOSEN_STEPS_RTOL = 1e-2
_PECE_STEPS = (2**12, 2**14, 2**16)
_GRUNWALD_STEPS = 1000

_FIRST = (Status.NOT_RUN,)


def ladder(options: Options, *, memory: bool, differentiated: bool = False) -> tuple[Attempt, ...]:
    """The attempts for these options; `memory` is the answer of `Options.uses_memory`."""
    if not memory:
        return _ordinary(options)
    first, *others = _caputo(options)
    if differentiated or options.method != "auto" or options.steps:
        return (first, *others)
    # At order 1 the ordinary solvers are quicker, and can follow a compartment into a deep trough.
    return (first._replace(method=_BelowOrderOne(first.method)), *others, *_ordinary(options))


def tolerance(options: Options, *, memory: bool) -> float:
    """The relative accuracy that these options aim at."""
    return options.rtol or (_MEMORY_RTOL if memory else _RTOL[options.dtype])


def tightened(options: Options, *, memory: bool) -> Options:
    """Options for evaluating an optimum again. `grunwald` stays, being there for reproduction."""
    if options.method == "grunwald":
        return options
    rtol = min(tolerance(options, memory=memory), 1e-4 if memory else 1e-10)
    if memory:
        return replace(options, method="fast", steps=None, rtol=rtol)
    return replace(options, rtol=rtol, max_steps=min(10 * (options.max_steps or _MAX_STEPS), 10**9))


@dataclass(frozen=True)
class _BelowOrderOne:
    method: Method

    def __call__(self, block: Block, times: Array, request: Request, active: Array) -> Outcome:
        return self.method(block, times, request, active & (block.parameters["order"] < 1))


def _caputo(options: Options) -> tuple[Attempt, ...]:
    name, steps = "fast" if options.method == "auto" else options.method, options.steps
    if steps or name == "grunwald":
        rtol = options.rtol or _CHOSEN_STEPS_RTOL
        fixed = FixedMemory(name, steps or _GRUNWALD_STEPS, rtol, chosen=True)
        return (Attempt(fixed, _FIRST, 64 if name == "fast" else 16),)
    rtol, again = tolerance(options, memory=True), (Status.INACCURATE,)
    if name == "pece":
        return tuple(
            Attempt(FixedMemory(name, steps, rtol, chosen=False), again if i else _FIRST, 16 >> i)
            for i, steps in enumerate(_PECE_STEPS)
        )
    method = AdaptiveMemory(rtol, options.max_steps or _MAX_STEPS, options.dtmax)
    return Attempt(method, _FIRST, 16), Attempt(method, again, 1)


def _ordinary(options: Options) -> tuple[Attempt, ...]:
    auto = options.method == "auto"
    method = Adaptive(
        name="tsit5" if auto else options.method,
        rtol=tolerance(options, memory=False),
        atol=options.atol or 0.0,
        max_steps=options.max_steps or _MAX_STEPS,
        dtmax=options.dtmax,
        drop_stiff=auto,
    )
    attempts = [Attempt(method, _FIRST, 64)]
    if auto:
        # A run that used up the steps may have had only its block to blame.
        attempts.append(Attempt(method, (Status.MAX_STEPS,), 1))
        method = replace(method, name="rodas5p", drop_stiff=False)
        attempts.append(Attempt(method, (Status.STIFF, Status.MAX_STEPS), 32))
    return (*attempts, Attempt(method, (Status.MAX_STEPS,), 1))
