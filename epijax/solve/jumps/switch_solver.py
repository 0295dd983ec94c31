"""Keeps steps from going over a switch."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from epijax.dynamics.block import Block
from epijax.dynamics.switches import Gaps, SomeGaps, Switches, switches
from epijax.expressions.formula import Formula
from epijax.numerics import quartic
from epijax.numerics.shapes import Mask, Scalar, State, Time
from epijax.solve.stepping.controller import instant_at
from epijax.solve.stepping.stepper import Jumped, Step
from epijax.solve.stepping.wrapper import OK, Wrapper

_CHATTER = 8  # So many throws in a row, each within `_SOON` of the span of the last.
_SOON = 1e-5
_FINEST = 1e-6  # The share of the span below which a step is not shortened for a gap's sake.


class Throws(NamedTuple):
    inner: PyTree
    last: Gaps
    streak: Int[Array, "switches runs"]
    chattered: Mask

    @property
    def chattering(self) -> Mask:
        return (self.streak >= _CHATTER).any(axis=0)


class SwitchSolver(Wrapper):
    """Refuses a step within which a switch is thrown, unless it is an instant long.

    It tells the controller when the first throw came. A gap is looked at on five nodes and at the
    extremes of the quartic through them, so a threshold that is only just crossed is found. A
    switch that chatters is left to the error control, which can slide along it for a while.

    The gaps also count in the step's error, since the compartments may allow steps that are far too
    long for a quartic to follow a gap such as `sin(t) - 0.9999`.

    Attributes:
        watched: What is summarised.
        compared: The sides of the events' tests.
    """

    stop: Scalar
    watched: tuple[Formula, ...] = eqx.field(static=True)
    compared: tuple[Formula, ...] = eqx.field(static=True)

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> Throws:
        last = jnp.zeros_like(self._switches(args.during(t0).holding({}), t0, y0).gap)
        inner = self.solver.init(terms, t0, t1, y0, args)
        return Throws(inner, last, last.astype(jnp.int32), jnp.zeros(args.width, bool))

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: Throws,
        made_jump: Jumped,
    ) -> Step[Throws]:
        before, last, streak, chattered = solver_state
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, before, made_jump
        )
        t0, t1, block, y0, info = lax.stop_gradient((t0, t1, args.during(t0), y0, dense))
        solution = self.interpolation_cls(t0=t0, t1=t1, **info).evaluate
        (own, y, _), h = block.unpack(solution(t0) if block.timetables else y0), t1 - t0
        start = self._switches(own, t0, y)
        sought = (before.status == OK) & (streak < _CHATTER)
        rounding = 1e5 * float(jnp.finfo(y0.dtype).eps) ** (1 if y0.itemsize == 8 else 1.6)
        instant = instant_at(t1, self.stop)

        def gap_at(x: Scalar) -> Gaps:
            own, y, _ = block.unpack(solution(t0 + x * h))
            return self._switches(own, t0 + x * h, y).gap

        def crossed(gap: SomeGaps) -> Bool[Array, "*nodes switches runs"]:
            return sought & start.thrown(gap) & (abs(gap - start.gap) > rounding * start.scale)

        def halve(bounds: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (bounds[0] + bounds[1]) / 2
            over = crossed(gap_at(middle)).any()
            return jnp.where(over, bounds[0], middle), jnp.where(over, middle, bounds[1])

        nodes = jnp.array(quartic.NODES[1:], y0.dtype)
        gaps = jax.vmap(gap_at)(nodes)
        first = jnp.where(crossed(gaps), nodes[:, None, None], jnp.inf).min()
        signs = jnp.array([1, -1], y0.dtype)[:, None, None]
        values = [signs * gap for gap in (start.gap, *gaps)]
        place, height = quartic.highest(values)
        grazes = (place > 0) & (place < 1) & crossed(signs * (height + quartic.roughness(values)))
        first = jnp.minimum(first, jnp.where(grazes, jnp.maximum(place, 0.1), jnp.inf).min())
        refused = (first <= 1) & (h > 1.5 * instant)
        clear, _ = lax.while_loop(
            lambda bounds: refused & ((bounds[1] - bounds[0]) * h > instant / 2),
            halve,
            (jnp.zeros_like(first), first),
        )
        room = jnp.where(refused, jnp.maximum(clear * h, instant), jnp.inf)

        thrown = start.thrown(gaps[-1]) & start.of_state & (before.status == OK)
        soon = t1 - last <= jnp.where(streak < _CHATTER, _SOON, 100 * _SOON) * self.stop
        state = Throws(inner, jnp.where(thrown, t1, last), soon * (streak + thrown), chattered)
        state = state._replace(chattered=chattered | state.chattering)
        error, other = error if isinstance(error, tuple) else (error, jnp.inf)
        trusted = sought & ~refused & (h > jnp.maximum(_FINEST * self.stop, 2 * instant))
        if block.timetables:
            trusted &= jnp.isinf(info["moment"])  # The gaps jump at an event.
        error = jnp.maximum(error, jnp.where(trusted, _gap_error(start, gaps), 0).max())
        return y1, (error, jnp.minimum(room, other)), dense, state, result

    def _switches(self, block: Block, t: Scalar, y: State) -> Switches:
        found = switches(self.watched, *lax.stop_gradient((block, t, y)), compared=self.compared)
        assert found is not None
        return found


def _gap_error(start: Switches, gaps: SomeGaps) -> Gaps:
    """The error of the quartic through each gap, over what its distance from a throw allows."""
    distance = start.distance + start._replace(gap=gaps[-1]).distance
    noise = max(1e-6, 100 * float(jnp.finfo(gaps.dtype).eps)) * start.scale
    return jnp.nan_to_num(
        quartic.roughness([start.gap, *gaps]) / (1e-3 * distance + noise), posinf=0
    )
