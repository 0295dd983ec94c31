"""Caputo solves that check their own accuracy, by solving again more finely."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.dynamics.request import SolveRequest, SolveResult
from epijax.expressions.formula import Formula
from epijax.numerics.linalg import select_runs
from epijax.numerics.shapes import Mask, Path, Scalar, State, Times, Vector
from epijax.solve.caputo.grunwald import Grunwald
from epijax.solve.caputo.pece import Pece
from epijax.solve.caputo.supervisor import CaputoSupervisor, negligible
from epijax.solve.caputo.trapezoid import Trapezoid
from epijax.solve.loop import instrument, run
from epijax.solve.methods import AdaptiveCaputo, FixedStepCaputo
from epijax.solve.stepping.controller import EqualSteps, SharedStep, longest_step
from epijax.solve.stepping.wrapper import OK
from epijax.status import Status

_PROBES = 16
_LEVELS = 6
_DEPTH = 1e-3
_SPAN = 1e12  # The horizon over the shortest step of the finest level.


class _Trial(NamedTuple):
    """One solve, with all compartments at evenly spaced probes, and their extremes."""

    outcome: SolveResult
    probes: Path
    lowest: State
    highest: State


def solve_adaptive(
    method: AdaptiveCaputo, block: Block, times: Times, request: SolveRequest, active: Mask
) -> SolveResult:
    stop, dtype = lax.stop_gradient(times[-1]), times.dtype
    solver, block = instrument(Trapezoid.compressed(block.order, stop, _SPAN), block, stop, request)
    longest = longest_step(block, request, stop, method.dtmax)

    def solve(level: Scalar, active: Mask) -> _Trial:
        shortest = stop / _SPAN * 4 ** (_LEVELS - 1 - level)
        watched = CaputoSupervisor(
            solver,
            active,
            block.initial,
            2 * method.rtol / 4**level,
            shortest,
        )
        controller = SharedStep(
            stop, jnp.minimum(longest, stop / 50) / 2**level, shortest, method.max_steps
        )
        return _solve(watched, controller, block, times, request)

    def agree(coarse: _Trial, fine: _Trial) -> Mask:
        floor = negligible(block.initial, fine.highest)
        return _agree(block, coarse, fine, request, method.rtol, floor, paths=True)

    levels = jnp.arange(_LEVELS, dtype=dtype)
    return _refine(solve, levels, agree, active, method.rtol)


def solve_fixed(
    method: FixedStepCaputo, block: Block, times: Times, request: SolveRequest, active: Mask
) -> SolveResult:
    stop, steps = lax.stop_gradient(times[-1]), method.steps

    def solve(count: Scalar, active: Mask) -> _Trial:
        stepper = _solver(method, block, stop / count, steps)
        solver, _ = instrument(stepper, block, stop, request, equal_steps=True)
        watched = CaputoSupervisor(solver, active, block.initial)
        return _solve(watched, EqualSteps(stop, count), block, times, request)

    def agree(coarse: _Trial, fine: _Trial) -> Mask:
        floor = fine.highest if method.chosen else negligible(block.initial, fine.highest)
        close = _agree(block, coarse, fine, request, method.rtol, floor, paths=not method.chosen)
        # Both solves would smear a short pulse in the same way.
        return close & (block.shortest_piece(stop) >= 2 * stop / steps)

    if method.name == "grunwald":
        return _judged(solve(jnp.asarray(steps, stop.dtype), active), method.rtol)
    counts = jnp.asarray([max(steps // 2, 1), steps], stop.dtype)
    # Blowing up is how these explicit solvers go unstable, so it proves nothing of the model.
    outcome = _refine(solve, counts, agree, active & (steps > 1), method.rtol)
    doubtful = active & (outcome.status != OK) & (outcome.status != int(Status.NEGATIVE))
    return outcome._replace(status=jnp.where(doubtful, int(Status.INACCURATE), outcome.status))


def _solver(method: FixedStepCaputo, block: Block, h: Scalar, steps: int) -> diffrax.AbstractSolver:
    order, jumps = block.order, bool(block.edges(jumps_only=True))
    if method.name == "grunwald":
        return Grunwald.complete(order, h, steps)
    make = Pece.compressed if method.name == "fast" else Pece.complete
    return make(order, h, steps, jumps=jumps)


def _solve(
    watched: CaputoSupervisor,
    controller: SharedStep | EqualSteps,
    block: Block,
    times: Times,
    request: SolveRequest,
) -> _Trial:
    probes = lax.stop_gradient(times[-1]) * jnp.arange(1, _PROBES + 1, dtype=times.dtype) / _PROBES
    outcome, state, probed = run(watched, controller, block, times, request, probes)
    assert probed is not None
    status = jnp.where(
        outcome.status == int(Status.MAX_STEPS), int(Status.INACCURATE), outcome.status
    )
    return _Trial(outcome._replace(status=status), probed, state.lowest, state.highest)


def _refine(
    solve: Callable[[Scalar, Mask], _Trial],
    levels: Vector,
    agree: Callable[[_Trial, _Trial], Mask],
    active: Mask,
    rtol: float,
) -> SolveResult:
    """Each run's first solve that agrees with the one before. The scan compiles `solve` once."""

    def attempt(carry: tuple[_Trial, Mask], level: Scalar) -> tuple[tuple[_Trial, Mask], None]:
        coarse, open_ = carry
        fine = solve(level, open_)
        before, now = coarse.outcome.status, fine.outcome.status
        close = (before == OK) & (now == OK) & agree(*lax.stop_gradient((coarse, fine)))
        settled = close | ((before == now) & (now != OK))
        return (select_runs(open_, fine, coarse), open_ & ~settled), None

    solve = jax.jit(solve)  # So that finding its shapes and scanning it share one trace.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, levels[0], active))
    (trial, open_), _ = lax.scan(attempt, (blank, active), levels)
    outcome = _judged(trial, rtol)
    return outcome._replace(status=jnp.where(open_, int(Status.INACCURATE), outcome.status))


def _agree(
    block: Block,
    coarse: _Trial,
    fine: _Trial,
    request: SolveRequest,
    rtol: float,
    floor: State,
    *,
    paths: bool,
) -> Mask:
    # A run that crosses zero has no relative error there, and needs only to be shown negative.
    floor = jnp.where(
        (fine.lowest < -rtol * fine.highest).any(axis=0), fine.highest - fine.lowest, floor
    )
    old, new = coarse.outcome, fine.outcome
    system = block.equations.system

    def floors(formulas: Sequence[Formula], values: Path) -> State:
        """A compartment's own floor; for anything else, a small share of its largest value."""
        rows: list[int] = []
        for formula in formulas:
            own = system.rows_of(formula.names) if len(formula.program) == 1 else []
            rows += own or [-1] * system.strata.size(formula.axes)
        index = np.array(rows + [-1] * (values.shape[1] - len(rows)))
        largest = jnp.where(jnp.isfinite(values), abs(values), 0).max(axis=0)
        return jnp.where(index[:, None] >= 0, floor[index], _DEPTH * largest)

    pairs: list[tuple[PyTree, PyTree, State | int]] = [(coarse.probes, fine.probes, floor)]
    if paths and new.paths is not None:
        pairs.append((old.paths, new.paths, floors(request.paths, new.paths)))
    if new.tally.peak is not None:
        pairs.append((old.tally.peak, new.tally.peak, floors(request.peaks, new.tally.peak[None])))
    if new.tally.integral is not None:
        pairs.append((old.tally.integral, new.tally.integral, 0))
    # An output that is undefined in both solves casts no doubt on them.
    close = [
        (abs(a - b) <= rtol * (abs(b) + least)) | (a == b) | (jnp.isnan(a) & jnp.isnan(b))
        for a, b, least in pairs
    ]
    return jnp.concatenate([c.reshape(-1, c.shape[-1]) for c in close]).all(axis=0)


def _judged(trial: _Trial, rtol: float) -> SolveResult:
    status = trial.outcome.status
    slack = jnp.minimum(rtol, 1e-3) * trial.highest + 1e-12 * trial.highest.sum(axis=0)
    negative = (status == OK) & (trial.lowest < -slack).any(axis=0)
    return trial.outcome._replace(status=jnp.where(negative, int(Status.NEGATIVE), status))
