"""The equilibria of one strain, found by scanning the level at which its infection is pinned.

To *pin* some infected rows of the state, such as I, is to hold their total fixed while all other
rows come to rest (`pinned.py`). A *row* is a compartment, or one stratum of it. The *level* is the
logarithm of the pinned total. The *growth rate* is the rate per head at which the pinned rows would
change if they were let go. As the level rises the states of rest trace out a curve, and the
equilibria are the roots of the growth rate along it.

The steps in the level shrink until the growth rate over each is either clear of zero or monotone,
so that no pair of roots can hide within one. Each change of sign is then narrowed down to its root.
A *run* is one set of the model's values. Several runs are scanned together, on the last axis, each
with its own steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.analysis.equilibria.chord import Linearisation, state_by_chords
from epijax.analysis.equilibria.pinned import PinnedState, PinnedSystem
from epijax.numerics.linalg import select_runs
from epijax.numerics.shapes import Count, Counts, Mask, PerRun, State

ROOTS_PER_SCAN = 6
"""The most equilibria that one scan has room for."""
LOWEST_LEVEL = 1e-12
"""The pinned total at which a scan begins, as a fraction of the population (not a logarithm)."""

# Pinned totals, as multiples of the population or of the initial total, whichever is larger.
_END_IF_SATURATED = 1e3  # Beyond this, a scan ends if infection declines and has saturated.
_END_IF_DECLINING = 1e15  # Beyond this, it ends if infection declines at all.
_GIVE_UP = 1e30  # Beyond this, it ends as incomplete.

_LONGEST_STEP, _SHORTEST_STEP = 0.4, 1e-11  # In the level, which is a natural logarithm.
_MOST_STEPS = 3000
_MOST_FIRST_STEPS, _MOST_NEWTON_STEPS = 300, 40  # To reach rest: at the first level, and later.
_MOST_REFINEMENTS = 60  # Of one root; enough for bisection alone.
# The fraction of the population by which a row may be negative, so that the scan can cross an
# equilibrium in which that row is empty.
_NEGATIVE_SLACK = 1e-10


class ScanResult(NamedTuple):
    """What a scan found in each run.

    Attributes:
        states: The equilibria, padded with NaN.
        complete: Whether the curve was followed to its end without a gap.
        growth_rose: Whether the growth rate ever rose with the level, as it does at a backward
            bifurcation.
        uncountable: Whether the scan met a continuum of equilibria, or more than it has room for.
    """

    states: Float[Array, "roots rows runs"]
    complete: Mask
    growth_rose: Mask
    uncountable: Mask


class _CurvePoint(NamedTuple):
    """The state of rest at one level: a `PinnedState` without the axes of its single pin.

    Attributes:
        y: The state of rest.
        growth: The growth rate of the pinned rows.
        tangent: The derivative of `y` in the level.
        derivative: The derivative of `growth` in the level.
        sign: The sign of `growth`, or 0 where that is lost in rounding.
        settled: Whether `y` is really at rest.
    """

    level: Float[Array, "*roots runs"]
    y: Float[Array, "*roots rows runs"]
    tangent: Float[Array, "*roots rows runs"]
    growth: Float[Array, "*roots runs"]
    derivative: Float[Array, "*roots runs"]
    sign: Float[Array, "*roots runs"]
    settled: Bool[Array, "*roots runs"]

    @classmethod
    def from_pinned(cls, level: PerRun, rest: PinnedState) -> "_CurvePoint":
        """Return the point for a state of rest whose one pin is at `level`."""
        return cls(
            level=level,
            y=rest.y,
            tangent=rest.tangent[0],
            growth=rest.growth[0],
            derivative=rest.growth_jacobian[0, 0],
            sign=rest.sign[0],
            settled=rest.settled,
        )


class _ScanState(NamedTuple):
    """A scan under way.

    Attributes:
        here: The last point that was accepted.
        last_signed: The last such point at which the growth rate had a sign.
        step_size: The rise in the level to try next.
        bracket_starts: For each change of sign so far, the point before it.
        bracket_ends: For each change of sign so far, the level after it.
        roots: The number of changes of sign so far.
        running: The runs whose scan has not ended.
        growth_rose: Whether the growth rate has risen with the level anywhere so far.
        lost: Whether the curve could not be followed, so that equilibria may have been missed.
        continuum: Whether the growth rate was zero over a whole step.
        linearisation: In a large model, the Jacobian that the next step reuses (`chord.py`).
    """

    here: _CurvePoint
    last_signed: _CurvePoint
    step_size: PerRun
    bracket_starts: _CurvePoint
    bracket_ends: Float[Array, "roots runs"]
    roots: Counts
    running: Mask
    lost: Mask
    growth_rose: Mask
    continuum: Mask
    steps: Count
    linearisation: Linearisation | None


class _Refinement(NamedTuple):
    """The search for one root: its latest point, and the levels between which the root lies."""

    point: _CurvePoint
    low: PerRun
    high: PerRun
    running: Mask
    steps: Count | int
    linearisation: Linearisation | None


@dataclass(frozen=True)
class LevelScan:
    """The scan of a system with one pin.

    Attributes:
        pinned: The model with the rows to scan pinned.
        largest: Each run's population, or its initial total if that is more. The totals at which a
            scan ends are multiples of this.
    """

    pinned: PinnedSystem
    largest: PerRun

    def find_equilibria(self, start: State, active: Mask) -> ScanResult:
        """Return the equilibria on the curve that begins beside the disease-free state `start`."""
        lowest = jnp.log(LOWEST_LEVEL * self.pinned.scale)
        rest = self.pinned.state_at(
            lowest[None], start, active, near=False, max_steps=_MOST_FIRST_STEPS
        )
        first = _CurvePoint.from_pinned(lowest, rest)
        state = _ScanState(
            here=first,
            last_signed=first,
            step_size=jnp.full_like(first.level, _LONGEST_STEP),
            bracket_starts=jax.tree.map(lambda a: jnp.stack([a] * ROOTS_PER_SCAN), first),
            bracket_ends=jnp.stack([first.level] * ROOTS_PER_SCAN),
            roots=jnp.zeros(active.shape, jnp.int32),
            running=first.settled,
            lost=~first.settled,
            growth_rose=jnp.zeros_like(active),
            continuum=jnp.zeros_like(active),
            steps=jnp.int32(0),
            linearisation=self._no_linearisation(start),
        )
        state = lax.while_loop(
            lambda state: state.running.any() & (state.steps < _MOST_STEPS),
            lambda state: self._step(state, first.growth),
            state,
        )
        used = jnp.arange(ROOTS_PER_SCAN)[:, None] < state.roots
        brackets = (state.bracket_starts, state.bracket_ends, used)
        states, is_root = lax.map(lambda bracket: self._refine(*bracket), brackets)
        return ScanResult(
            states=jnp.where((used & is_root)[:, None], states, jnp.nan),
            complete=~state.lost & ~state.running & (is_root | ~used).all(axis=0),
            growth_rose=state.growth_rose,
            uncountable=state.continuum | (state.roots > ROOTS_PER_SCAN),
        )

    def _no_linearisation(self, y: State) -> Linearisation | None:
        """Return a placeholder Jacobian for the chord method, or None if the model is small."""
        return Linearisation.unknown(y) if self.pinned.system.is_large else None

    def _continue_to(
        self, point: _CurvePoint, level: PerRun, active: Mask, linearisation: Linearisation | None
    ) -> tuple[_CurvePoint, Linearisation | None]:
        """Return the point of the curve at `level`, and the linearisation for the next call.

        The search starts along the tangent at `point`. It is by Newton's method, or, if there is a
        `linearisation`, by the chord method, which reuses that old Jacobian.
        """
        pinned, limit = self.pinned, _MOST_NEWTON_STEPS
        guess = point.y + jnp.expm1(level - point.level) * point.tangent
        if linearisation is None:
            rest = pinned.state_at(level[None], guess, active, near=True, max_steps=limit)
        else:
            rest, linearisation = state_by_chords(
                pinned, level[None], guess, active, linearisation, max_steps=limit
            )
        return _CurvePoint.from_pinned(level, rest), linearisation

    def _step(self, state: _ScanState, first_growth: PerRun) -> _ScanState:
        """Return the scan after trying one step. `first_growth` is the rate at the lowest level."""
        here, last_signed, step, running = (
            state.here,
            state.last_signed,
            state.step_size,
            state.running,
        )
        new, linearisation = self._continue_to(
            here, here.level + step, running, state.linearisation
        )
        scale = self.pinned.scale

        # The step is accepted if it cannot hide a pair of roots, or if no shorter one would tell.
        non_negative = (new.y >= -_NEGATIVE_SLACK * scale).all(axis=0)
        secant = (new.growth - here.growth) / step
        derivatives = jnp.stack([here.derivative, new.derivative, secant])
        margin = jnp.minimum(here.growth * here.sign, new.growth * here.sign)
        clear = margin > step * abs(derivatives).max(axis=0)
        monotone = ((derivatives / secant > 0.5) & (derivatives / secant < 2)).all(axis=0)
        unsigned = (here.sign == 0) | (new.sign == 0)
        shortest = step <= _SHORTEST_STEP
        accepted = running & new.settled & non_negative & (clear | monotone | unsigned | shortest)

        crossed = accepted & (new.sign * last_signed.sign < 0)
        slot = crossed & (jnp.arange(ROOTS_PER_SCAN)[:, None] == state.roots)
        flat = (here.sign == 0) & (new.sign == 0) & (step == _LONGEST_STEP)
        continuum = state.continuum | (accepted & flat & (new.level > jnp.log(1e-3 * scale)))
        # A rise counts only while the newly infected are fewer than the population.
        possible = new.y[self.pinned.system.structure.entries].sum(axis=0) < scale
        rose = accepted & possible & ~unsigned & (new.derivative > 1e-6 * abs(new.growth))
        growth_rose = state.growth_rose | rose

        # Where the state jumps, the curve has a fold or a pole, and what lies beyond is missed.
        # Where it only turns negative, as when a closed population is used up, the curve ends.
        jumped = (abs(new.y - here.y) > 1e-4 * abs(here.y) + 1e-9 * scale).any(axis=0)
        stuck = running & ~accepted & shortest
        size = jnp.exp(new.level) / self.largest
        broken = running & shortest & (jumped | ~new.settled)
        lost = state.lost | (broken | (accepted & (size > _GIVE_UP)))

        # Until the growth rate has begun to change, nothing tells at what size the model saturates.
        change = abs(new.growth - first_growth)
        saturated = (change > 1e-3 * abs(first_growth)) & (new.derivative < 0.1 * change)
        declining = accepted & (new.growth < 0)
        finished = declining & (size > jnp.where(saturated, _END_IF_SATURATED, _END_IF_DECLINING))
        return _ScanState(
            here=select_runs(accepted, new, here),
            last_signed=select_runs(accepted & (new.sign != 0), new, last_signed),
            step_size=jnp.where(accepted, jnp.minimum(2 * step, _LONGEST_STEP), step / 4),
            bracket_starts=jax.vmap(select_runs, (0, None, 0))(
                slot, last_signed, state.bracket_starts
            ),
            bracket_ends=jnp.where(slot, new.level, state.bracket_ends),
            roots=state.roots + crossed,
            running=running & ~(lost | continuum | stuck | finished),
            lost=lost,
            growth_rose=growth_rose,
            continuum=continuum,
            steps=state.steps + 1,
            linearisation=linearisation,
        )

    def _refine(self, start: _CurvePoint, end: PerRun, active: Mask) -> tuple[State, Mask]:
        """Return the state at the change of sign between the point `start` and the level `end`.

        The root is found by Newton's method in the level, with bisection for a step that leaves the
        bracket. The second result marks the runs in which the state is a true equilibrium: a change
        of sign at a pole or a jump of the growth rate is none.
        """

        def narrow(search: _Refinement) -> _Refinement:
            point, low, high, running, steps, linearisation = search
            level = point.level - point.growth / point.derivative
            level = jnp.where((level >= low) & (level <= high), level, (low + high) / 2)
            new, linearisation = self._continue_to(point, level, running, linearisation)
            before_root = new.growth * start.sign > 0
            low, high = jnp.where(before_root, level, low), jnp.where(before_root, high, level)
            moving = running & (abs(level - point.level) > 1e-13)
            moving &= (new.sign != 0) | (point.sign != 0)
            point = select_runs(running, new, point)
            return _Refinement(point, low, high, moving, steps + 1, linearisation)

        point = lax.while_loop(
            lambda search: search.running.any() & (search.steps < _MOST_REFINEMENTS),
            narrow,
            _Refinement(start, start.level, end, active, 0, self._no_linearisation(start.y)),
        ).point
        vanishes = (point.sign == 0) | (abs(point.growth) <= 1e-9 * abs(point.derivative))
        is_root = point.settled & vanishes
        return jnp.maximum(point.y, 0), is_root
