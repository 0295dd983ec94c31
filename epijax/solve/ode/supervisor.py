"""Error control and health, run by run, within a shared step."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.model.system import MAX_DENSE
from epijax.numerics.linalg import (
    SMALL,
    any_row,
    fastest_rate,
    identity,
    invert,
    jacobian,
    largest_eigenvalue,
    over_rows,
    population,
)
from epijax.numerics.shapes import Codes, Flag, Mask, Scalar, State, Time
from epijax.solve.jumps.event_solver import Firing
from epijax.solve.stepping.controller import instant_at, shortest_step
from epijax.solve.stepping.stepper import Error, Jumped, Step
from epijax.solve.stepping.wrapper import OK, Wrapper
from epijax.status import Status

# The fastest rate times the time left. An explicit solver needs about 0.3 steps per unit of it.
STIFFNESS = 1e4
# The tolerance of a compartment that has so far been empty, as a share of the population.
_EMPTY = 1e-24
_FINEST = 1e-6  # The share of the span below which a step is not refined for a summary's sake.
_INSPECT_EVERY = 32
_PATIENCE = 256  # Steps.


class Health(NamedTuple):
    """`lowest` is how far below zero each compartment may be by now, if that can change."""

    inner: PyTree
    status: Codes
    atol: State
    steps: Scalar
    lowest: State | None


def lowest_allowed(y0: State, rtol: float, atol: float) -> State:
    """How far below zero numerical error alone can take each compartment."""
    rounding = max(1e-12, 16 * float(jnp.finfo(y0.dtype).eps))
    return -lax.stop_gradient(rtol * y0 + rounding * population(y0) + 100 * atol)


def _can_empty(block: Block) -> bool:
    """Whether a compartment can be used up in a finite time, without being overdrawn.

    Otherwise the solver's relative tolerance keeps it above zero.
    """
    equations, rows = block.equations, block.equations.system.rows
    moved = any(name in rows for table in block.timetables for name in table.action.changed)
    return moved or equations.may_jump or equations.has_roots or bool(block.edged(jumps_only=True))


def starting_status(active: Mask) -> Codes:
    return jnp.where(active, OK, int(Status.NOT_RUN)).astype(jnp.int32)


def until_none_left(any_left: Flag) -> diffrax.RESULTS:
    """A step's result, which ends the solve early once every run has been dropped."""
    return diffrax.RESULTS.where(any_left, diffrax.RESULTS.successful, diffrax.RESULTS.nonfinite)


def largest(values: State) -> Scalar:
    """The maximum, with NaN as the largest, of values that are -1 or not negative.

    Such floats are ordered as their bits are, and XLA vectorises a maximum of integers but not of
    floats.
    """
    whole = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    bits = lax.bitcast_convert_type(jnp.where(jnp.isnan(values), jnp.inf, values), whole)
    return lax.bitcast_convert_type(over_rows(jnp.maximum, bits).max(), values.dtype)


def with_events(
    inner: PyTree, error: Scalar | None, status: Codes, alive: Mask
) -> tuple[Error, Codes]:
    """A step's error with the room that events leave it, and the statuses with their failures.

    All the runs that were `alive` before the step have a say, since one may have failed only
    because the step went past an event.
    """
    if not isinstance(inner, Firing):
        return error, status
    status = jnp.where((status == OK) & (inner.log.failure != 0), inner.log.failure, status)
    if inner.error is not None and error is not None:
        error = jnp.maximum(error, jnp.where(alive, inner.error, 0).max())
    return (error, jnp.where(alive, inner.room, jnp.inf).min()), status


class Supervisor(Wrapper):
    """Reduces the errors of a step to one number, and drops the runs that fail.

    The tolerance is relative, down to the smallest floating-point numbers, since an epidemic can
    grow from any seed. A dropped run is frozen and has no more say in the step size, so it cannot
    hold back or fail its block.

    Attributes:
        active: Which runs to solve at all.
        lowest: A run that goes below this has failed. For a compartment that can be used up, the
            limit goes down with the most that it has held.
        drop_stiff: Whether to drop stiff runs, for an implicit solver to take.
        drop_grazing: Likewise those that only just cross a threshold, for a tighter tolerance.
    """

    active: Mask
    lowest: State
    stop: Scalar
    shortest: Scalar
    rtol: float
    atol: float
    drop_grazing: bool
    drop_stiff: bool = eqx.field(static=True)

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> Health:
        status = starting_status(self.active)
        # Relative error means nothing while a compartment is first filling from zero.
        atol = jnp.where(y0 == 0, jnp.maximum(_EMPTY * population(y0), self.atol), self.atol)
        inner = self.solver.init(terms, t0, t1, y0, args)
        lowest = self.lowest if _can_empty(args) else None
        return Health(inner, status, jnp.maximum(atol, self._least(y0)), jnp.int32(0), lowest)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: Health,
        made_jump: Jumped,
    ) -> Step[Health]:
        inner, status, atol, steps, lowest = solver_state
        error: Error
        held = inner.log.held if isinstance(inner, Firing) else {}
        y1, error, dense, inner, _ = self.solver.step(terms, t0, t1, y0, args, inner, made_jump)
        block, start, end, error = lax.stop_gradient((args.holding(held), y0, y1, jnp.abs(error)))
        t0, t1, stop = lax.stop_gradient((t0, t1, self.stop))
        ratios = error / self._tolerance(atol, start, end)
        if inner.roughness is not None:
            rough = jnp.where(t1 - t0 > _FINEST * stop, inner.roughness / self.rtol, 0)
            ratios = jnp.maximum(ratios, rough)
        shortest = t1 - t0 <= shortest_step(t0, self.shortest)
        if lowest is not None:
            # A step over a switch is an instant long, and overshoots by what flows in that time.
            over = jnp.where((t1 - t0 <= 2 * instant_at(t1, stop)) & (start > 0), 2 * end, 0)
            lowest = jnp.minimum(lowest, jnp.minimum(-self.rtol * start, over))
        limit = self.lowest if lowest is None else lowest

        def inspect() -> Codes:
            found = self._diagnose(block, t0, t1, start, atol, steps)
            return jnp.where(status == OK, found, status)

        def force() -> Codes:
            # The shortest step cannot be refused. It is harmless across a discontinuity, where
            # the error is small beside the population, and the end of the run at a pole.
            errors = ratios * self._tolerance(atol, start, end)
            harmless = (errors <= self.rtol * population(start) - limit).all(axis=0)
            return jnp.where((status == OK) & ~harmless, int(Status.DIVERGED), status)

        due = (steps % _INSPECT_EVERY == 0) | (t1 >= stop)
        status = lax.switch(jnp.where(shortest, 2, due), [lambda: status, inspect, force])
        atol = jnp.where(abs(start) * self.rtol > atol, self._least(start), atol)
        alive = status == OK
        if isinstance(inner, Firing):
            atol = jnp.where(
                inner.emptied, jnp.maximum(_EMPTY * population(start), self.atol), atol
            )
            grazed = alive & inner.log.grazed & self.drop_grazing
            status = jnp.where(grazed, int(Status.INACCURATE), status)
        negative = any_row(end < limit)
        status = jnp.where(alive & negative, int(Status.NEGATIVE), status)
        # Dropped runs add -1, so that this one reduction also tells whether any run is left.
        worst = largest(jnp.where(alive, ratios, -1))
        result = until_none_left(worst >= 0)
        error, status = with_events(inner, jnp.where(shortest, 0, worst), status, alive)
        return (
            jnp.where(alive, y1, y0),
            error,
            dense,
            Health(inner, status, atol, steps + 1, lowest),
            result,
        )

    def _tolerance(self, atol: State, start: State, end: State) -> State:
        return atol + self.rtol * jnp.where(abs(start) > abs(end), abs(start), abs(end))

    def _least(self, y: State) -> Scalar:
        return jnp.maximum(self.atol, 100 * float(jnp.finfo(y.dtype).tiny))

    def _diagnose(
        self, block: Block, t0: Scalar, t1: Scalar, y: State, atol: State, steps: Scalar
    ) -> Codes:
        """Find stiff runs and lost compartments, if there is a sign of either."""
        least, left, eps = self._least(y), self.stop - t0, float(jnp.finfo(y.dtype).eps)
        # A band wide enough that nothing grows out of it between two inspections.
        faint = (atol == least) & (abs(y) < least / self.rtol / eps) & (self.atol == 0)
        # A fast rate is often a passing one, so the less extreme it is, the longer it is borne.
        limit = STIFFNESS * jnp.maximum(1, _PATIENCE / (steps + 1).astype(y.dtype)) ** 2
        slow = self.drop_stiff & ((t1 - t0) * limit < 4 * left)
        healthy = jnp.full(y.shape[1:], OK, jnp.int32)

        rates, y = partial(replace(block, floored=False).during(t0).rates, t0), block.floor(y)

        def from_jacobian() -> Codes:
            matrix, eye = jacobian(rates, y), identity(y)
            stiff = slow & (fastest_rate(matrix) * left > limit)
            # The faint compartments can grow unless their part of -J is an M-matrix, which is
            # when all its pivots are positive. Growth by less than e in the whole span is none.
            own = jnp.where(faint[:, None] & faint[None], matrix, 0)
            lost = (invert(eye / self.stop - own)[1] <= 0).any(axis=0)
            found = jnp.where(stiff, int(Status.STIFF), healthy)
            return jnp.where(lost, int(Status.UNDERFLOW), found)

        def from_products() -> Codes:
            stiff = slow & (largest_eigenvalue(rates, y) * left > limit)
            # Only a Jacobian can clear a faint compartment, and the implicit solver has one.
            doubt = Status.STIFF if self.drop_stiff else Status.UNDERFLOW
            return jnp.where(stiff | faint.any(axis=0), int(doubt), healthy)

        dense = len(y) <= SMALL or (len(y) <= MAX_DENSE and not self.drop_stiff)
        inspect = from_jacobian if dense else from_products
        return lax.cond(slow | faint.any(), inspect, lambda: healthy)
