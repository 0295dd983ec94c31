"""Caputo solves that check their own accuracy, by solving again more finely.

`integrate.py` calls these for a *block* of runs, which are solved side by side. A step's error does
not bound the error of a solution that remembers its whole past, so a run counts as solved only when
two *trials*, one finer than the other, agree. A trial is one whole solve. Two trials are compared
in what the *request* asks to keep (trajectories, called `paths`, peaks and integrals), and in all
the compartments at evenly spaced times, the *probes*. A *stepper* is a numerical method, and the
*supervisor* around it measures errors and drops failed runs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from epijax.dynamics.block import Block
from epijax.dynamics.request import SolveRequest, SolveResult
from epijax.expressions.formula import Formula
from epijax.numerics.linalg import select_runs
from epijax.numerics.shapes import Mask, Path, Scalar, State, Times, Vector
from epijax.solve.caputo.grunwald import Grunwald
from epijax.solve.caputo.pece import Pece
from epijax.solve.caputo.supervisor import CaputoSupervisor, negligible_size
from epijax.solve.caputo.trapezoid import Trapezoid
from epijax.solve.carry import Carry
from epijax.solve.loop import run_loop, wrap_stepper
from epijax.solve.methods import AdaptiveCaputo, FixedStepCaputo
from epijax.solve.stepping.controller import EqualSteps, SharedStep, longest_step
from epijax.solve.stepping.span import Span
from epijax.solve.stepping.wrapper import OK
from epijax.status import Status

_PROBES = 16  # How many times all the compartments are compared at.
_LEVELS = 6  # The most trials with adaptive steps. Each has a quarter of the last one's tolerance.
# An output other than a compartment is compared absolutely below this fraction of its maximum.
_NEGLIGIBLE_SHARE = 1e-3
_STEP_RANGE = 1e12  # The length of the solve, over the shortest step of the finest trial.


class _Trial(NamedTuple):
    """One solve, with all the compartments at the probes, and the extremes of each over time."""

    result: SolveResult
    probes: Path
    lowest: State
    highest: State


def solve_adaptive(
    method: AdaptiveCaputo, block: Block, times: Times, request: SolveRequest, active: Mask
) -> SolveResult:
    """Solve the `active` runs with adaptive steps, ever more finely, until two trials agree."""
    stop = lax.stop_gradient(times[-1])
    span, stepper = Span(None, stop), Trapezoid.compressed(block.order, stop, _STEP_RANGE)
    solver, block = wrap_stepper(stepper, block, Carry.initial(block), span, request)
    longest = longest_step(block, request, span, method.dtmax)

    def trial_at(level: Scalar, active: Mask) -> _Trial:
        """Solve once. Each `level`, from 0, has a quarter of the last level's tolerance."""
        shortest = stop / _STEP_RANGE * 4 ** (_LEVELS - 1 - level)
        tolerance = 2 * method.rtol / 4**level
        supervisor = CaputoSupervisor(solver, active, block.initial, span, tolerance, shortest)
        longest_now = jnp.minimum(longest, stop / 50) / 2**level
        controller = SharedStep(span, longest_now, shortest, method.max_steps)
        return _run_trial(supervisor, controller, block, times, request)

    def agree(coarse: _Trial, fine: _Trial) -> Mask:
        floor = negligible_size(block.initial, fine.highest)
        return _agree(block, coarse, fine, request, method.rtol, floor, compare_paths=True)

    levels = jnp.arange(_LEVELS, dtype=times.dtype)
    return _refine(trial_at, levels, agree, active, method.rtol)


def solve_fixed(
    method: FixedStepCaputo, block: Block, times: Times, request: SolveRequest, active: Mask
) -> SolveResult:
    """Solve the `active` runs on equal steps, and check them against half as many steps.

    "grunwald" is checked only for values that are negative or not finite.
    """
    stop, steps, coarse_check = lax.stop_gradient(times[-1]), method.steps, method.user_chose_steps
    span = Span(None, stop)

    def trial_with(count: Scalar, active: Mask) -> _Trial:
        """Solve once, with `count` equal steps."""
        stepper, carry = _equal_stepper(method, block, stop / count), Carry.initial(block)
        solver, _ = wrap_stepper(stepper, block, carry, span, request, equal_steps=True)
        supervisor = CaputoSupervisor(solver, active, block.initial, span)
        return _run_trial(supervisor, EqualSteps(stop, count), block, times, request)

    def agree(coarse: _Trial, fine: _Trial) -> Mask:
        floor = fine.highest if coarse_check else negligible_size(block.initial, fine.highest)
        close = _agree(
            block, coarse, fine, request, method.rtol, floor, compare_paths=not coarse_check
        )
        # Both trials would smear a scheduled pulse that is shorter than two steps in the same way.
        return close & (block.shortest_piece(stop) >= 2 * stop / steps)

    if method.name == "grunwald":
        return _marking_negative(trial_with(jnp.asarray(steps, stop.dtype), active), method.rtol)
    counts = jnp.asarray([max(steps // 2, 1), steps], stop.dtype)
    result = _refine(trial_with, counts, agree, active & (steps > 1), method.rtol)
    # Blowing up is how these explicit solvers go unstable, so it proves nothing of the model.
    doubtful = active & (result.status != OK) & (result.status != int(Status.NEGATIVE))
    return result._replace(status=jnp.where(doubtful, int(Status.INACCURATE), result.status))


def _equal_stepper(method: FixedStepCaputo, block: Block, h: Scalar) -> diffrax.AbstractSolver:
    """Return the method's stepper, for at most its number of steps, of size `h`."""
    order, jumps = block.order, bool(block.edges(jumps_only=True))
    if method.name == "grunwald":
        return Grunwald.complete(order, h, method.steps)
    make = Pece.compressed if method.name == "fast" else Pece.complete
    return make(order, h, method.steps, jumps=jumps)


def _run_trial(
    supervisor: CaputoSupervisor,
    controller: SharedStep | EqualSteps,
    block: Block,
    times: Times,
    request: SolveRequest,
) -> _Trial:
    """Solve the block once. A run that uses up its steps is INACCURATE."""
    probe_times = controller.span.stop * jnp.arange(1, _PROBES + 1, dtype=times.dtype) / _PROBES
    end = run_loop(supervisor, controller, block, Carry.initial(block), times, request, probe_times)
    assert end.probes is not None
    status, extremes = end.result.status, end.supervisor_state
    status = jnp.where(status == int(Status.MAX_STEPS), int(Status.INACCURATE), status)
    return _Trial(end.result._replace(status=status), end.probes, extremes.lowest, extremes.highest)


def _refine(
    solve: Callable[[Scalar, Mask], _Trial],
    levels: Vector,
    agree: Callable[[_Trial, _Trial], Mask],
    active: Mask,
    rtol: float,
) -> SolveResult:
    """Solve ever more finely, and return each run's result from the trial that settles it.

    A run is *settled* when two trials in a row agree, or fail with the same status. The `levels`
    say how fine each trial is: they are indices of tolerances, or numbers of steps. `solve(level,
    runs)` is called for each level in a scan, so it is compiled only once. A run that is still
    unsettled after the last level is INACCURATE.
    """

    def refine_once(carry: tuple[_Trial, Mask], level: Scalar) -> tuple[tuple[_Trial, Mask], None]:
        """Solve the unsettled runs at this level, and compare them with their last trial."""
        coarse, unsettled = carry
        fine = solve(level, unsettled)
        before, now = coarse.result.status, fine.result.status
        close = (before == OK) & (now == OK) & agree(*lax.stop_gradient((coarse, fine)))
        settled = close | ((before == now) & (now != OK))
        return (select_runs(unsettled, fine, coarse), unsettled & ~settled), None

    solve = jax.jit(solve)  # So that finding its shapes and scanning it share one trace.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, levels[0], active))
    (trial, unsettled), _ = lax.scan(refine_once, (blank, active), levels)
    result = _marking_negative(trial, rtol)
    return result._replace(status=jnp.where(unsettled, int(Status.INACCURATE), result.status))


def _agree(
    block: Block,
    coarse: _Trial,
    fine: _Trial,
    request: SolveRequest,
    rtol: float,
    floor: State,
    *,
    compare_paths: bool,
) -> Mask:
    """Return the runs in which |coarse - fine| <= rtol (|fine| + floor) for all that is compared.

    The probes, the peaks and the integrals are compared, and with `compare_paths` the saved
    trajectories too. The times of peaks and of events are not compared.

    Args:
        floor: For each compartment, the size below which its error is measured absolutely.
    """
    # A run that crosses zero has no relative error there, and needs only to be shown negative.
    goes_negative = (fine.lowest < -rtol * fine.highest).any(axis=0)
    floor = jnp.where(goes_negative, fine.highest - fine.lowest, floor)
    old, new, system = coarse.result, fine.result, block.equations.system

    def floors(
        formulas: Sequence[Formula], values: Float[Array, "times values runs"]
    ) -> Float[Array, "values runs"]:
        """Return each value's floor: its compartment's, or else a fraction of its maximum."""
        rows: list[int] = []  # The row of the state that each value is, or -1.
        for formula in formulas:
            state_rows = system.rows_of(formula.names) if formula.outermost is None else []
            rows += state_rows or [-1] * system.strata.size(formula.axes)
        index = np.array(rows + [-1] * (values.shape[1] - len(rows)))
        largest = jnp.where(jnp.isfinite(values), abs(values), 0).max(axis=0)
        return jnp.where(index[:, None] >= 0, floor[index], _NEGLIGIBLE_SHARE * largest)

    compared: list[tuple[PyTree, PyTree, State | int]] = [(coarse.probes, fine.probes, floor)]
    if compare_paths and new.paths is not None:
        compared.append((old.paths, new.paths, floors(request.paths, new.paths)))
    peak, integral = new.summaries.peak, new.summaries.integral
    if peak is not None:
        compared.append((old.summaries.peak, peak, floors(request.peaks, peak[None])))
    if integral is not None:
        compared.append((old.summaries.integral, integral, 0))
    # An output that is undefined in both trials casts no doubt on them.
    close = [
        (abs(a - b) <= rtol * (abs(b) + least)) | (a == b) | (jnp.isnan(a) & jnp.isnan(b))
        for a, b, least in compared
    ]
    return jnp.concatenate([mask.reshape(-1, mask.shape[-1]) for mask in close]).all(axis=0)


def _marking_negative(trial: _Trial, rtol: float) -> SolveResult:
    """Return the trial's result, as NEGATIVE where a run went below zero by more than its error."""
    status = trial.result.status
    allowed = jnp.minimum(rtol, 1e-3) * trial.highest + 1e-12 * trial.highest.sum(axis=0)
    negative = (status == OK) & (trial.lowest < -allowed).any(axis=0)
    return trial.result._replace(status=jnp.where(negative, int(Status.NEGATIVE), status))
