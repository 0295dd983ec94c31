"""The settings of each way of integrating, and which to try in which order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from epijax.model.solver_options import (
    CHOSEN_STEPS_RTOL,
    DEFAULT_RTOL,
    MEMORY_RTOL,
    TIGHTEST_RTOL,
    SolverOptions,
)
from epijax.model.system import MAX_DENSE
from epijax.pytree import pytree, static
from epijax.status import Status

_MAX_STEPS = 200_000
_PECE_STEPS = (2**12, 2**14, 2**16)
_GRUNWALD_STEPS = 1000

_FIRST = (Status.NOT_RUN,)


@pytree
class Adaptive:
    """The named solver of ordinary equations, under a `Supervisor`. `dtmax` is 0 if unset."""

    name: str = static()
    rtol: float
    atol: float
    max_steps: int
    dtmax: float
    drop_grazing: bool = False
    drop_stiff: bool = static(default=False)


@pytree
class AdaptiveCaputo:
    """`Trapezoid` at ever tighter tolerances, until two in a row agree to `rtol`.

    Each level quarters the error, so what is left is about a third of that difference.

    Attributes:
        below_one: Whether to leave the runs of order 1 to the ordinary solvers.
    """

    rtol: float
    max_steps: int
    dtmax: float
    below_one: bool = static(default=False)


@pytree
class FixedStepCaputo:
    """A Caputo solver on equal steps, checked against a solve with half as many.

    Attributes:
        chosen: The user chose the steps. The check is then coarser: against each compartment's
            peak, and not on the first few steps.
    """

    name: str = static()
    steps: int = static()
    rtol: float
    chosen: bool = static()


Method = Adaptive | AdaptiveCaputo | FixedStepCaputo


class Attempt(NamedTuple):
    """One of a sequence of methods, each of which takes the runs that those before it left.

    Attributes:
        takes: The statuses of the runs it takes.
        width: How many runs of a small model make a block on a CPU. With 1, a run is alone.
        dense: Whether each run has a Jacobian.
    """

    method: Method
    takes: tuple[Status, ...]
    width: int
    dense: bool = False


def attempts(
    options: SolverOptions, *, memory: bool, rows: int, points: int, differentiated: bool = False
) -> tuple[Attempt, ...]:
    """For a state of so many `rows`; `memory` is the answer of `Options.uses_memory`."""
    if not memory:
        return _ordinary(options, rows)
    first, *others = _caputo(options, points)
    if differentiated or options.method != "auto" or not isinstance(first.method, AdaptiveCaputo):
        return (first, *others)
    # At order 1 the ordinary solvers are quicker, and can follow a compartment into a deep trough.
    first = first._replace(method=replace(first.method, below_one=True))
    return (first, *others, *_ordinary(options, rows))


def refining_grazes(methods: Sequence[Attempt], dtype: str) -> tuple[Attempt, ...]:
    """The same, but a run that only just crosses a threshold is solved again, more tightly."""
    first, *others = methods
    if not isinstance(method := first.method, Adaptive):
        return tuple(methods)
    tighter = replace(method, rtol=max(method.rtol / 1000, TIGHTEST_RTOL[dtype]))
    return (
        first._replace(method=replace(method, drop_grazing=True)),
        first._replace(method=tighter, takes=(Status.INACCURATE,)),
        *others,
    )


def whole_past(method: Method, rows: int) -> int:
    """About how many numbers a run holds of its past, under a method that keeps all of it."""
    if isinstance(method, FixedStepCaputo) and method.name != "fast":
        return 2 * (rows + 4) * method.steps  # Complex spectra, of the rates and of the weights.
    return 0


def tolerance(options: SolverOptions, *, memory: bool) -> float:
    """The relative accuracy that these options aim at."""
    return options.rtol or (MEMORY_RTOL if memory else DEFAULT_RTOL[options.dtype])


def tightened(options: SolverOptions, *, memory: bool) -> SolverOptions:
    """Options for evaluating an optimum again. `grunwald` stays, being there for reproduction."""
    if options.method == "grunwald":
        return options
    rtol = min(tolerance(options, memory=memory), 1e-4 if memory else 1e-10)
    if memory:
        return replace(options, method="fast", steps=None, rtol=rtol)
    return replace(options, rtol=rtol, max_steps=min(10 * (options.max_steps or _MAX_STEPS), 10**9))


def _caputo(options: SolverOptions, points: int) -> tuple[Attempt, ...]:
    name, steps = "fast" if options.method == "auto" else options.method, options.steps
    if steps or name == "grunwald":
        rtol = options.rtol or CHOSEN_STEPS_RTOL
        fixed = FixedStepCaputo(name, steps or _GRUNWALD_STEPS, rtol, chosen=True)
        return (Attempt(fixed, _FIRST, 64 if name == "fast" else 16, name == "grunwald"),)
    rtol, again = tolerance(options, memory=True), (Status.INACCURATE,)
    if name == "pece":
        # Evenly spaced times fall on the steps of both solves.
        counts = [steps + -steps % (2 * max(points - 1, 1)) for steps in _PECE_STEPS]
        return tuple(
            Attempt(
                FixedStepCaputo(name, steps, rtol, chosen=False), again if i else _FIRST, 16 >> i
            )
            for i, steps in enumerate(counts)
        )
    method = AdaptiveCaputo(rtol, options.max_steps or _MAX_STEPS, options.dtmax or 0.0)
    return Attempt(method, _FIRST, 16, dense=True), Attempt(method, again, 1, dense=True)


def _ordinary(options: SolverOptions, rows: int) -> tuple[Attempt, ...]:
    implicit_too = options.method == "auto" and rows <= MAX_DENSE
    method = Adaptive(
        name="tsit5" if options.method == "auto" else options.method,
        rtol=tolerance(options, memory=False),
        atol=options.atol or 0.0,
        max_steps=options.max_steps or _MAX_STEPS,
        dtmax=options.dtmax or 0.0,
        drop_stiff=implicit_too,
    )
    dense = options.needs_jacobian(memory=False)
    # A run that used up the steps may have had only its block to blame.
    alone = Attempt(method, (Status.MAX_STEPS, Status.CHATTER), 1, dense)
    if not implicit_too:
        return Attempt(method, _FIRST, 64, dense), alone
    implicit = replace(method, name="rodas5p", drop_stiff=False)
    return (
        Attempt(method, _FIRST, 64),
        alone,
        Attempt(implicit, (Status.STIFF, Status.MAX_STEPS), 32, dense=True),
        Attempt(implicit, (Status.MAX_STEPS,), 1, dense=True),
    )
