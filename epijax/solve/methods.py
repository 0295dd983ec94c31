"""The settings of each way of integrating, and which ways to try in which order.

A *method* is a pytree of settings for `integrate.py`: its static fields are compiled in, and its
numbers are not. `choose_attempts` turns the `[solver]` table of the *spec*, the user's input file,
into a list of *attempts*. An attempt is a method with the statuses of the runs that it solves. By
default Tsit5 tries every run, and Rodas5P then retries the runs that ended as STIFF.

A *run* is one set of parameter values. Runs are solved side by side in *blocks*, which share each
step. `memory` means Caputo memory throughout: the model has a fractional derivative, whose *order*
is at most 1. A run *grazes* if it only just crosses an event's threshold.

This file does not import diffrax, so a job whose programs are cached never loads it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from epijax.compile import widths
from epijax.model.solver_options import (
    CAPUTO_RTOL,
    DEFAULT_RTOL,
    FIXED_STEP_COUNT_RTOL,
    TIGHTEST_RTOL,
    SolverOptions,
)
from epijax.model.system import MAX_DENSE
from epijax.pytree import pytree, static
from epijax.status import Retry, RunCode, Status

_MAX_STEPS = 200_000  # The default of `solver.max_steps`.
_PECE_STEPS = (2**12, 2**14, 2**16)  # The numbers of steps that `pece` tries, if none is given.
_GRUNWALD_STEPS = 1000  # The default of `solver.steps` for `grunwald`.

_UNSOLVED = (Status.NOT_RUN,)  # The status of a run that no attempt has tried yet.


@pytree
class AdaptiveOde:
    """A solver of ordinary differential equations, with adaptive steps.

    Attributes:
        name: The solver's name in a spec, such as "tsit5".
        dtmax: The longest step, or 0 if the user gave none.
        drop_grazing: Whether to stop a grazing run, with the code `Retry.GRAZING`, so that a later
            attempt solves it with a tighter tolerance.
        drop_stiff: Whether to stop a stiff run, as STIFF, so that a later attempt solves it with an
            implicit solver.
    """

    name: str = static()
    rtol: float
    atol: float
    max_steps: int
    dtmax: float
    drop_grazing: bool = False
    drop_stiff: bool = static(default=False)


@pytree
class AdaptiveCaputo:
    """The Caputo `Trapezoid` rule at ever tighter tolerances, until two in a row agree to `rtol`.

    Each solve has a quarter of the error of the solve before. The error of the last solve is
    therefore about a third of the difference between the last two.

    Attributes:
        dtmax: The longest step, or 0 if the user gave none.
        below_one: Whether to leave the runs of order 1 to the ordinary solvers.
    """

    rtol: float
    max_steps: int
    dtmax: float
    below_one: bool = static(default=False)


@pytree
class FixedStepCaputo:
    """A Caputo solver on equal steps. All but "grunwald" are checked against half as many steps.

    Attributes:
        name: "pece" (predictor-corrector), "fast" (the same with a compressed history) or
            "grunwald" (Grunwald-Letnikov).
        user_chose_steps: Whether `steps` comes from the spec. The check is then coarser: it is
            relative to each compartment's peak, and leaves out the saved trajectories, whose first
            few steps are the least accurate.
    """

    name: str = static()
    steps: int = static()
    rtol: float
    user_chose_steps: bool = static()


Method = AdaptiveOde | AdaptiveCaputo | FixedStepCaputo


class Attempt(NamedTuple):
    """A method in a sequence of fallbacks, with the runs that it is to solve.

    Attributes:
        takes: The attempt solves the runs that so far have one of these statuses.
        width: The most runs in a block on a CPU. With 1, each run has steps of its own.
        needs_jacobian: Whether the method forms each run's whole Jacobian, which takes far more
            RAM.
    """

    method: Method
    takes: tuple[RunCode, ...]
    width: int
    needs_jacobian: bool = False


def choose_attempts(
    options: SolverOptions, *, memory: bool, rows: int, points: int, differentiated: bool = False
) -> tuple[Attempt, ...]:
    """Return the methods to try in turn under the user's options.

    Args:
        memory: Whether a Caputo method is needed, as `SolverOptions.uses_memory` decides.
        rows: The number of values in one run's state.
        points: The number of output times.
        differentiated: Whether the solves will be differentiated. Runs of order 1 then stay with
            the Caputo method.
    """
    if not memory:
        return _ordinary_attempts(options, rows)
    first, *others = _caputo_attempts(options, points)
    if differentiated or options.method != "auto" or not isinstance(first.method, AdaptiveCaputo):
        return (first, *others)
    # At order 1 the ordinary solvers are quicker, and can follow a compartment into a deep trough.
    first = first._replace(method=replace(first.method, below_one=True))
    return (first, *others, *_ordinary_attempts(options, rows))


def with_retry_of_grazing_runs(methods: Sequence[Attempt], dtype: str) -> tuple[Attempt, ...]:
    """Return the attempts with a new second one, for runs that only just cross a threshold.

    The time of such a crossing is very sensitive to error, so those runs are solved again with a
    tolerance 1,000 times tighter. Caputo methods are returned unchanged.
    """
    first, *others = methods
    method = first.method
    if not isinstance(method, AdaptiveOde):
        return tuple(methods)
    tighter = replace(method, rtol=max(method.rtol / 1000, TIGHTEST_RTOL[dtype]))
    return (
        first._replace(method=replace(method, drop_grazing=True)),
        first._replace(method=tighter, takes=(Retry.GRAZING,)),
        *others,
    )


def history_size(method: Method, rows: int) -> int:
    """Return about how many floats store one run's past steps, or 0 if they are not all kept."""
    if isinstance(method, FixedStepCaputo) and method.name != "fast":
        return 2 * (rows + 4) * method.steps  # Complex spectra, of the rates and of the weights.
    return 0


def target_tolerance(options: SolverOptions, *, memory: bool) -> float:
    """Return the relative accuracy that the options aim at: the user's `rtol`, or its default."""
    return options.rtol or (CAPUTO_RTOL if memory else DEFAULT_RTOL[options.dtype])


def with_tighter_tolerance(options: SolverOptions, *, memory: bool) -> SolverOptions:
    """Return options with a much tighter tolerance, for checking an optimum once it is found.

    Options for "grunwald" are returned unchanged, since that method is there to reproduce published
    numbers, errors included.
    """
    if options.method == "grunwald":
        return options
    rtol = min(target_tolerance(options, memory=memory), 1e-4 if memory else 1e-10)
    if memory:
        return replace(options, method="fast", steps=None, rtol=rtol)
    return replace(options, rtol=rtol, max_steps=min(10 * (options.max_steps or _MAX_STEPS), 10**9))


def _caputo_attempts(options: SolverOptions, points: int) -> tuple[Attempt, ...]:
    """Return the attempts for Caputo memory. All but the first retry the INACCURATE runs."""
    name = "fast" if options.method == "auto" else options.method
    if options.steps or name == "grunwald":
        steps, rtol = options.steps or _GRUNWALD_STEPS, options.rtol or FIXED_STEP_COUNT_RTOL
        fixed = FixedStepCaputo(name, steps, rtol, user_chose_steps=True)
        width = widths.FULL if name == "fast" else widths.CAPUTO
        return (Attempt(fixed, _UNSOLVED, width, needs_jacobian=name == "grunwald"),)
    rtol, inaccurate = target_tolerance(options, memory=True), (Status.INACCURATE,)
    if name == "pece":
        ever_finer = []
        for level, least in enumerate(_PECE_STEPS):
            # Rounded up, so that evenly spaced outputs fall on the steps of both solves.
            steps = least + -least % (2 * max(points - 1, 1))
            fixed = FixedStepCaputo(name, steps, rtol, user_chose_steps=False)
            takes = inaccurate if level else _UNSOLVED
            ever_finer.append(Attempt(fixed, takes, widths.pece_width(level)))
        return tuple(ever_finer)
    method = AdaptiveCaputo(rtol, options.max_steps or _MAX_STEPS, options.dtmax or 0.0)
    return Attempt(method, _UNSOLVED, widths.CAPUTO, needs_jacobian=True), Attempt(
        method, inaccurate, widths.ALONE, needs_jacobian=True
    )


def _ordinary_attempts(options: SolverOptions, rows: int) -> tuple[Attempt, ...]:
    """Return the attempts for an ordinary model. Under "auto", Rodas5P follows Tsit5."""
    implicit_too = options.method == "auto" and rows <= MAX_DENSE
    method = AdaptiveOde(
        name="tsit5" if options.method == "auto" else options.method,
        rtol=target_tolerance(options, memory=False),
        atol=options.atol or 0.0,
        max_steps=options.max_steps or _MAX_STEPS,
        dtmax=options.dtmax or 0.0,
        drop_stiff=implicit_too,
    )
    dense = options.needs_jacobian(memory=False)
    # Steps are shared, so a run may have used them up only because of other runs in its block.
    alone = Attempt(method, (Status.MAX_STEPS, Status.CHATTER), widths.ALONE, dense)
    if not implicit_too:
        return Attempt(method, _UNSOLVED, widths.FULL, dense), alone
    implicit = replace(method, name="rodas5p", drop_stiff=False)
    return (
        Attempt(method, _UNSOLVED, widths.FULL),
        alone,
        Attempt(implicit, (Status.STIFF, Status.MAX_STEPS), widths.STIFF, needs_jacobian=True),
        Attempt(implicit, (Status.MAX_STEPS,), widths.ALONE, needs_jacobian=True),
    )
