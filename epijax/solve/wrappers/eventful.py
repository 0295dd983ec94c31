"""The solver that fires events, each run's at its own time."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from epijax.solve import summaries
from epijax.solve.block import Block
from epijax.solve.controller import instant_at, shortest_step
from epijax.solve.events import Events, Log
from epijax.solve.lookout import Look
from epijax.solve.request import Tally, select
from epijax.solve.shapes import PerRun, Scalar, Share, State, Time
from epijax.solve.steppers.base import Dense, Error, Jumped, Step
from epijax.solve.steppers.interpolation import Interpolation
from epijax.solve.summaries import Moment
from epijax.solve.wrappers.base import Wrapper
from epijax.solve.wrappers.recorder import Recorder, Recording

_MEMORY_INSTANTS = 1000  # With memory, a step is cut to end within so many instants of an event.


class Firing(NamedTuple):
    """`room` is how long the last step should have been for each run, or infinity."""

    inner: Recording
    log: Log
    room: PerRun
    emptied: Bool[Array, "rows runs"]

    @property
    def tally(self) -> Tally:
        return self.inner.tally

    @property
    def roughness(self) -> PerRun | None:
        return self.inner.roughness


class _Pieces(Interpolation):
    """One solution up to each run's event and another from it on, each with the values held."""

    before: diffrax.AbstractLocalInterpolation
    after: diffrax.AbstractLocalInterpolation
    moment: PerRun
    held: tuple[State, ...]

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> State:
        (old, new), before, past = self.held, self.before.evaluate(t0), t0 >= self.moment
        after = lax.cond(past.any(), lambda: self.after.evaluate(t0), lambda: before)
        return jnp.concatenate([jnp.where(past, after, before), jnp.where(past, new, old)])

    def at(self, x: Share) -> State:
        return self.evaluate(self.t0 + x * (self.t1 - self.t0))


class _State(Interpolation):
    """The first rows of a solution, without the integrals that may follow them."""

    whole: Interpolation
    rows: int

    def at(self, x: Share) -> State:
        return self.whole.at(x)[: self.rows]


class Eventful(Wrapper):
    """After the shared step, a run that had an event within it takes a second, from there on.

    Its time is found on the first step's solution, and is differentiable, so gradients pass through
    it. A step with two events of one run in it is refused. With memory a run cannot step alone, so
    the shared step is cut to end at the event.

    Attributes:
        log: As it is at t = 0.
    """

    solver: Recorder
    events: Events
    log: Log
    memory: bool = eqx.field(static=True)

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:
        plain = self.solver.interpolation_cls

        def pieces(
            t0: Scalar, t1: Scalar, first: Dense, second: Dense, start: Time, **rest: PyTree
        ) -> _Pieces:
            return _Pieces(
                t0, t1, plain(t0=t0, t1=t1, **first), plain(t0=start, t1=t1, **second), **rest
            )

        return pieces

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> Firing:
        inner = self.solver.init(terms, t0, t1, y0, args.holding(self.log.held))
        return Firing(inner, self.log, jnp.full_like(y0[0], jnp.inf), jnp.zeros(y0.shape, bool))

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: Firing,
        made_jump: Jumped,
    ) -> Step[Firing]:
        recorder, events, log = self.solver, self.events, solver_state.log
        y0, before = recorder.over_edge(
            args.holding(log.held), t0, y0, solver_state.inner, made_jump
        )
        now, ahead, never = args.during(t0), args.during(t1), jnp.full_like(y0[0], jnp.inf)
        first = Moment(now.holding(log.held), t0, y0)
        y1, error, dense, inner, result = recorder.step(
            terms, t0, t1, y0, first.block, before, made_jump
        )
        solution = self._solution(t0, t1, dense, len(y0))
        look = Look.at(events, log, first, (t1, y1), solution, ahead)
        room = jnp.where(look.rough, (t1 - t0) / 2, jnp.inf)
        quiet = Firing(inner, events.seeing(log, look.side), room, jnp.zeros(y0.shape, bool))
        instant = instant_at(t1, events.stop) * (_MEMORY_INSTANTS if self.memory else 1)
        runs, latest = look.found, t1 - shortest_step(t1, 0 * t1)

        def fire() -> tuple[PerRun, State, Log, State]:
            t, stopped = look.stop(events, log, first.block, solution.evaluate)
            at_end = t >= 2 * latest - t1
            block = now.blended(at_end, ahead) if args.edges(jumps_only=True) else now
            y = y1 if self.memory else solution.evaluate(t)
            return t, y, *events.fire(block, stopped(block.holding(log.held)), t, y, runs, instant)

        # In a branch of its own, so that XLA does not repeat it in every stage that follows.
        t, y, fired, after = lax.cond(
            runs.any(), fire, lambda: (jnp.full_like(never, t1), y1, log, y1)
        )
        later = now.holding(fired.held)
        begin = t0 if self.memory else t - lax.stop_gradient(jnp.maximum(t - latest, 0))

        def jump() -> tuple[State, Error, Firing, Dense]:
            """A memory solver's state is not all by run, and is the same where nothing fired."""
            own = recorder.jump(Moment(first.block, t1, y1), Moment(later, t1, y1), t, inner)
            late = lax.stop_gradient(jnp.where(t1 - t > 2 * instant, t - t0 + instant, jnp.inf))
            rest = select(runs, (fired, jnp.minimum(room, late), quiet.emptied), quiet[1:])
            return y1, error, Firing(own, *rest), dense

        def step_again() -> tuple[State, Error, Firing, Dense]:
            last = Moment(first.block, t, y)
            samples = summaries.sample(
                recorder.request, first, last, lambda x: solution.evaluate(t0 + x * (t - t0))
            )
            own = before._replace(
                inner=recorder.solver.init(terms, begin, t1, after, later),
                tally=summaries.add_step(before.tally, samples, t0, t),
            )
            y2, more, second, own, _ = recorder.step(terms, begin, t1, after, later, own, False)
            if inner.roughness is not None and own.roughness is not None:
                own = own._replace(roughness=jnp.maximum(inner.roughness, own.roughness))
            rest = self._solution(begin, t1, second, len(y0))
            again = Look.at(events, fired, Moment(later, begin, after), (t1, y2), rest, ahead)
            following = lax.cond(
                (runs & again.found).any(), lambda: again.first()[0], lambda: never
            )
            between = jnp.maximum((t + following) / 2, t + instant) - t0
            cut = jnp.where(t1 - following > 2 * instant, between, jnp.inf)
            cut = lax.stop_gradient(jnp.where(again.rough, (t1 - t0) / 2, cut))
            emptied = (after == 0) & (y != 0)
            state = Firing(own, events.seeing(fired, again.side), jnp.minimum(room, cut), emptied)
            return *select(runs, (y2, abs(error) + abs(more), state), (y1, error, quiet)), second

        y1, error, state, second = lax.cond(
            runs.any(), jump if self.memory else step_again, lambda: (y1, error, quiet, dense)
        )
        moment = lax.stop_gradient(jnp.where(runs, t if self.memory else begin, jnp.inf))
        held = tuple(args.rows_of(own.held) for own in (log, state.log))
        pieces = {"first": dense, "second": second, "start": begin, "moment": moment, "held": held}
        return y1, error, pieces, state, result

    def _solution(self, t0: Time, t1: Scalar, dense: Dense, rows: int) -> Interpolation:
        return _State(t0, t1, self.solver.interpolation_cls(t0=t0, t1=t1, **dense), rows)
