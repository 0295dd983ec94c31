"""The wrapper that keeps a step from going over a switch.

A *switch* is a comparison or a rounding within the rates, such as `I > limit` or `floor(t)`. It
*flips* when its *gap*, the difference of what is compared, passes zero, or for a rounding any whole
number. The runs of a block share each step, so a flip in any run ends the step for all of them. The
*span* is the interval of time that is solved. A flip is crossed in an *instant*: a step of about
1e-10 of the span, too short for the jump in the rates to cause an error that matters.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from epijax.dynamics.block import Block
from epijax.dynamics.switches import Gaps, Switches, find_switches
from epijax.expressions.formula import Formula
from epijax.numerics import quartic
from epijax.numerics.shapes import Mask, Scalar, State, Time
from epijax.solve.jumps.crossing import GapCurve, bisect
from epijax.solve.stepping.span import Span
from epijax.solve.stepping.stepper import Jumped, Step, StepError
from epijax.solve.stepping.wrapper import OK, Wrapper

_CHATTER = 8  # A switch chatters after so many flips in a row, each `_SOON` after the last.
# As a fraction of the span. Chatter ends once a switch has not flipped for 100 times as long.
_SOON = 1e-5
_FINEST = 1e-6  # The fraction of the span below which a step is not shortened for a gap's sake.


class SwitchSolverState(NamedTuple):
    """What the `SwitchSolver` keeps from one step to the next.

    Attributes:
        inner: The state of the wrapped solver, which has each run's `status`.
        last_flip: When each switch that depends on the compartments last flipped.
        streak: How many times in a row each switch has flipped soon after its previous flip.
        chattered: The runs in which a switch has ever chattered.
    """

    inner: PyTree
    last_flip: Gaps
    streak: Int[Array, "switches runs"]
    chattered: Mask

    @property
    def chattering(self) -> Mask:
        """The runs in which a switch is chattering now."""
        return (self.streak >= _CHATTER).any(axis=0)


class SwitchSolver(Wrapper):
    """Rejects a step within which a switch flips, unless the step is an instant long.

    It tells the controller how far the step could have gone before the first flip. The next step
    ends there, and the one after that crosses the switch in an instant. A switch that *chatters*,
    flipping back and forth, is left to the error control, which can slide along its threshold for a
    while.

    The gaps also count in the step's error, since the compartments may allow steps that are far too
    long for a quartic to follow a gap such as `sin(t) - 0.9999`.

    Attributes:
        summarised: The formulas with peaks or integrals, whose switches count too.
        compared: The sides of the comparisons in events' conditions. Their switches count too, and
            so do their corners, from `abs`, `min` or `max`.
    """

    span: Span
    summarised: tuple[Formula, ...] = eqx.field(static=True)
    compared: tuple[Formula, ...] = eqx.field(static=True)

    def init(
        self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block
    ) -> SwitchSolverState:
        gaps = self._switches(args.during(t0).with_assigned({}), t0, y0).gap
        inner = self.solver.init(terms, t0, t1, y0, args)
        streak, chattered = jnp.zeros(gaps.shape, jnp.int32), jnp.zeros(args.width, bool)
        return SwitchSolverState(inner, jnp.full_like(gaps, t0), streak, chattered)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: SwitchSolverState,
        made_jump: Jumped,
    ) -> Step[StepError, SwitchSolverState]:
        """Take the inner solver's step, and search its dense output for the first flip."""
        before = solver_state
        error: PyTree
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, before.inner, made_jump
        )
        t0, t1, block, y0, info = lax.stop_gradient((t0, t1, args.during(t0), y0, dense))
        solution, h = self.interpolation_cls(t0=t0, t1=t1, **info).evaluate, t1 - t0

        def switches_at(t: Scalar, values: State) -> Switches:
            """Return the switches at `t`, from dense output that may have rows after the state."""
            with_assigned, y, _ = block.unpack(values)
            return self._switches(with_assigned, t, y)

        def gaps_at(x: Scalar) -> Gaps:
            """Return the gaps at the fraction `x` of the step."""
            t = t0 + x * h
            return switches_at(t, solution(t)).gap

        # An event at t0 belongs to this step, and only the dense output shows its effect.
        start = switches_at(t0, solution(t0) if block.timetables else y0)
        alive = before.inner.status == OK
        searched = alive & (before.streak < _CHATTER)
        gaps = [start.gap, *jax.vmap(gaps_at)(jnp.array(quartic.NODES[1:], y0.dtype))]
        instant = self.span.instant(t1)
        step_limit = _step_limit(start, gaps, gaps_at, searched, h, instant)

        trusted = searched & jnp.isinf(step_limit)
        trusted &= h > jnp.maximum(_FINEST * self.span.length, 2 * instant)
        if block.timetables:
            trusted &= jnp.isinf(info["event_time"])  # The gaps jump at an event.
        ratio = jnp.maximum(error.ratio, jnp.where(trusted, _error_ratios(start, gaps), 0).max())
        if error.step_limit is not None:
            step_limit = jnp.minimum(step_limit, error.step_limit)
        flipped = start.flipped(gaps[-1]) & start.of_state & alive
        state = self._counting_flips(before, flipped, t1)._replace(inner=inner)
        return y1, StepError(ratio, step_limit), dense, state, result

    def _counting_flips(
        self, state: SwitchSolverState, flipped: Bool[Array, "switches runs"], t: Scalar
    ) -> SwitchSolverState:
        """Return the state with its streaks updated, after a step that ends at `t`."""
        window = jnp.where(state.streak < _CHATTER, _SOON, 100 * _SOON) * self.span.length
        state = state._replace(
            last_flip=jnp.where(flipped, t, state.last_flip),
            streak=(t - state.last_flip <= window) * (state.streak + flipped),
        )
        return state._replace(chattered=state.chattered | state.chattering)

    def _switches(self, block: Block, t: Scalar, y: State) -> Switches:
        """Return the block's switches, with their gaps at one time and state."""
        found = find_switches(
            self.summarised, *lax.stop_gradient((block, t, y)), compared=self.compared
        )
        assert found is not None
        return found


def _step_limit(
    start: Switches,
    gaps: Sequence[Gaps],
    gaps_at: Callable[[Scalar], Gaps],
    searched: Bool[Array, "switches runs"],
    h: Scalar,
    instant: Scalar,
) -> Scalar:
    """Return how long a step of length `h` should have been, or infinity if it may stand.

    That is up to just before the first flip of any `searched` switch, or one instant if the flip is
    nearer than that. A gap that may flip where it turns limits the step to its turning point.

    Args:
        start: The switches at the start of the step.
        gaps: Their gaps at the five `quartic.NODES`.
        gaps_at: Returns their gaps at any fraction of the step.
        searched: The switches to search: those of live runs, unless they are chattering.
    """
    dtype = start.gap.dtype
    rounding = 1e5 * float(jnp.finfo(dtype).eps) ** (1 if dtype.itemsize == 8 else 1.6)

    def has_moved(gap: Gaps) -> Bool[Array, "switches runs"]:
        """Return whether each searched gap differs from its first value by more than rounding."""
        return searched & (abs(gap - start.gap) > rounding * start.scale)

    def has_flipped(gap: Gaps) -> Bool[Array, "switches runs"]:
        return has_moved(gap) & start.flipped(gap)

    curve = GapCurve.through(gaps)

    def first_suspect() -> Gaps:
        """Return, for each switch, the first fraction of the step at which it may have flipped.

        That is a node past a flip, or a turning point near or past the threshold, or else infinity.
        """
        first, curve_error = jnp.full_like(start.gap, jnp.inf), quartic.error_estimate(gaps)

        def clearance(value: Gaps) -> Gaps:
            return start._replace(gap=value).distance - curve_error

        # A gap may turn more than once, so each part between two nodes is searched. Going
        # backwards lets the earliest suspect overwrite the later ones.
        for index in reversed(range(1, len(gaps))):
            low, high = quartic.NODES[index - 1 : index + 1]
            part = curve.part(low, high)
            turns = part.turns()
            turn = part.turn(turns, clearance)
            may_flip = turns & has_moved(turn.value) & (start.flipped(turn.value) | turn.doubtful)
            first = jnp.where(has_flipped(gaps[index]), high, first)
            first = jnp.where(may_flip, low + (high - low) * turn.place, first)
        return first

    within_reach = searched & ~(start.distance >= 2 * curve.reach())
    suspects = lax.cond(
        within_reach.any(), first_suspect, lambda: jnp.full_like(start.gap, jnp.inf)
    )
    first = jnp.maximum(suspects.min(), 0.1)  # A turn at the very start must not stall the solve.
    rejected = (first <= 1) & (h > 1.5 * instant)
    halvings = jnp.where(rejected, jnp.ceil(jnp.log2(2 * first * h / instant)), 0).astype(jnp.int32)
    before_flip, _ = bisect(
        lambda x: has_flipped(gaps_at(x)).any(), jnp.zeros_like(first), first, halvings
    )
    return jnp.where(rejected, jnp.maximum(before_flip * h, instant), jnp.inf)


def _error_ratios(start: Switches, gaps: Sequence[Gaps]) -> Gaps:
    """Return the error of each gap's quartic, divided by what its distance from a flip allows."""
    distance = start.distance + start._replace(gap=gaps[-1]).distance
    noise = max(1e-6, 100 * float(jnp.finfo(distance.dtype).eps)) * start.scale
    return jnp.nan_to_num(quartic.error_estimate(gaps) / (1e-3 * distance + noise), posinf=0)
