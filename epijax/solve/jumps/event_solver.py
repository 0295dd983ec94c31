"""The solver that fires events, each run's at its own time."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Self

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from epijax.dynamics.block import Block
from epijax.dynamics.request import Summaries
from epijax.numerics.linalg import any_row, select_runs
from epijax.numerics.moments import end_of_moment, tangent
from epijax.numerics.shapes import Mask, PerRun, Scalar, State, Time
from epijax.solve.jumps.cascade import Cascade, Fired
from epijax.solve.jumps.event_search import Look
from epijax.solve.jumps.events import Events, Log
from epijax.solve.jumps.piecewise import Pieces, StateRows
from epijax.solve.recording import summaries
from epijax.solve.recording.recorder import Recorder, Recording
from epijax.solve.recording.summaries import Moment
from epijax.solve.stepping.controller import instant_at, shortest_step
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.stepper import Dense, Error, Jumped, Step
from epijax.solve.stepping.wrapper import Wrapper

_MEMORY_INSTANTS = 1000  # With memory, a step is cut to end within so many instants of an event.
_RESIDUE = 1e-7  # Of a compartment at the start of the step.


class Firing(NamedTuple):
    """The state of `EventSolver` after a step.

    Attributes:
        room: How long the step should have been for each run, or infinity.
        emptied: The compartments that an event has just emptied.
        error: The `Look.error` of the step.
    """

    inner: Recording
    log: Log
    room: PerRun
    emptied: Bool[Array, "rows runs"]
    error: PerRun | None

    @property
    def tally(self) -> Summaries:
        return self.inner.tally

    @property
    def roughness(self) -> PerRun | None:
        return self.inner.roughness


class EventSolver(Wrapper):
    """After the shared step, a run that had an event within it takes a second, from there on.

    Its time is found on the first step's solution, and is differentiable, so gradients pass through
    it. A step with two events of one run in it is refused. With memory a run cannot step alone, so
    the shared step is cut to end at the event.

    Attributes:
        start: The block after the events at t = 0.
    """

    solver: Recorder
    events: Events
    start: Fired

    @classmethod
    def begin(cls, recorder: Recorder, block: Block, stop: Scalar, *, memory: bool) -> Self:
        """The solver for a block, with the events at t = 0 fired."""
        now = block.during(jnp.zeros_like(stop))
        start = Moment(now.holding({}), jnp.zeros_like(stop), block.initial)
        has_switches = recorder.thrown(start, start) is not None
        events = Events(block.timetables, stop, recorder.request, memory, has_switches)
        log = events.first_log(block)
        zero = jnp.zeros_like(log.last)
        delays = jnp.zeros_like(log.firings.time) if events.differentiated else None
        cascade = Cascade(events, now, now, zero, zero, zero == 0)
        return cls(recorder, events, cascade.fire(log, block.initial, delays, zero[0]))

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:
        plain = self.solver.interpolation_cls

        def pieces(
            t0: Scalar, t1: Scalar, first: Dense, second: Dense, start: Time, **rest: PyTree
        ) -> Pieces:
            return Pieces(
                t0, t1, plain(t0=t0, t1=t1, **first), plain(t0=start, t1=t1, **second), **rest
            )

        return pieces

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block) -> Firing:
        log, zero = self.start.log, jnp.zeros_like(y0[0])
        inner = self.solver.init(terms, t0, t1, y0, args.holding(log.held))
        return Firing(
            inner=self._with_delays(inner, self.start),
            log=log,
            room=zero + jnp.inf,
            emptied=jnp.zeros(y0.shape, bool),
            error=zero if self.events.read_time(args) else None,
        )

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
        unemptied = jnp.zeros(y0.shape, bool)
        quiet = Firing(inner, events.seeing(log, look.side), room, unemptied, look.error)
        instant = instant_at(t1, events.stop) * (_MEMORY_INSTANTS if events.memory else 1)
        runs, latest = look.found, t1 - shortest_step(t1, 0 * t1)
        has_jumps = bool(args.edges(jumps_only=True))

        def ends_step(t: PerRun) -> Mask:
            """Whether `t` is the moment of `t1`, at which the schedules may jump."""
            return end_of_moment(end_of_moment(t)) >= t1

        def block_after(t: PerRun) -> Block:
            return now.blended(ends_step(t), ahead) if has_jumps else now

        def fire() -> tuple[PerRun, State, Fired]:
            stop = look.stop(events, log, first.block, solution.evaluate, args)
            t, delays, block, gained = stop.t, stop.delays, block_after(stop.t), None
            y = solution.evaluate(t)
            if events.memory:
                y = y1 + tangent(y - solution.evaluate(lax.stop_gradient(t)))
            elif (thrown := recorder.thrown(first, Moment(first.block, t1, y1))) is not None:
                # The slope of a step over a switch means nothing, so delays carry the derivative.
                assert delays is not None
                delay = jnp.where(thrown.any(axis=0), tangent(t), 0)
                t, delays = t - delay, delays + delay
                last = Moment(first.block, t, solution.evaluate(t))
                y, own = recorder.over_switches(terms, first, last, before.inner, before)
                gained = own.tally.integral
            seen = look.log_at(
                stop, events, log, first.block, Moment(block.holding(log.held), t, y)
            )
            until = jnp.maximum(end_of_moment(t), jnp.where(ends_step(t), t1, 0))
            fired = Cascade(events, now, block, t, until, runs).fire(seen, y, delays, instant)
            if gained is not None:
                more = tangent(gained - before.tally.integral)  # type: ignore[operator]
                fired = fired._replace(integral=more + fired.integral)  # type: ignore[operator]
            return t, y, fired

        def skip() -> tuple[PerRun, State, Fired]:
            return jnp.full_like(never, t1), y1, Fired.nothing(events, log, y1, before.tally)

        # In a branch of its own, so that XLA does not repeat it in every stage that follows.
        t, y, fired = lax.cond(runs.any(), fire, skip)
        later = now.holding(fired.log.held)
        begin = t0 if events.memory else t - lax.stop_gradient(jnp.maximum(t - latest, 0))

        def jump() -> tuple[State, Error, Firing, Dense]:
            """A memory solver's state is not all by run, and is the same where nothing fired."""
            own = recorder.jump(Moment(first.block, t1, y1), Moment(later, t1, y1), t, inner)
            late = lax.stop_gradient(jnp.where(t1 - t > 2 * instant, t - t0 + instant, jnp.inf))
            rest = select_runs(runs, (fired.log, jnp.minimum(room, late)), (quiet.log, room))
            state = Firing(self._with_delays(own, fired), *rest, unemptied, look.error)
            return y1, error, state, dense

        def step_again() -> tuple[State, Error, Firing, Dense]:
            # What rounding has left below zero of a compartment that emptied just then.
            residue = (fired.y < 0) & (fired.y > -_RESIDUE * y0)
            after = fired.y - lax.stop_gradient(jnp.where(residue, fired.y, 0))
            last = Moment(first.block, t, y)
            samples = summaries.sample(
                recorder.request, first, last, lambda x: solution.evaluate(t0 + x * (t - t0))
            )
            tally = summaries.add_step(before.tally, samples, t0, t)
            own = before._replace(
                inner=recorder.solver.init(terms, begin, t1, after, later), tally=tally
            )
            own = self._with_delays(own, fired)
            y2, more, second, own, _ = recorder.step(terms, begin, t1, after, later, own, False)
            if inner.roughness is not None and own.roughness is not None:
                own = own._replace(roughness=jnp.maximum(inner.roughness, own.roughness))
            going_on = Moment(block_after(t).holding(fired.log.held), begin, after)
            if has_jumps and (peaks := recorder.request.peaks):
                # The new state never meets the schedules of before their edge.
                tally = summaries.reaching(tally, going_on.block.measure(peaks, t, after), t)
                tally = tally._replace(integral=own.tally.integral)
                own = own._replace(tally=select_runs(ends_step(t), tally, own.tally))
            rest = self._solution(begin, t1, second, len(y0))
            again = Look.at(events, fired.log, going_on, (t1, y2), rest, ahead)
            cut = lax.cond(
                (runs & again.found).any(),
                lambda: _between(t, again, instant, ends_step(t)) - t0,
                lambda: never,
            )
            # A gap has a corner where a compartment empties, which may have misplaced its crossing.
            cornered = any_row((y0 > 0) & (y1 < 0) & (abs(y) > _RESIDUE * y0))
            cornered &= any_row(look.rise.found) & (t1 - t0 > 2 * instant)
            cut = lax.stop_gradient(jnp.where(again.rough | cornered, (t1 - t0) / 2, cut))
            # A test that turns true too soon for a cut has its event fired by the next step.
            seen = events.seeing(
                events.seeing(fired.log, again.side), again.side | again.rise.found
            )
            emptied = (after == 0) & (y != 0)
            state = Firing(own, seen, jnp.minimum(room, cut), emptied, look.error)
            return *select_runs(
                runs, (y2, abs(error) + abs(more), state), (y1, error, quiet)
            ), second

        y1, error, state, second = lax.cond(
            runs.any(), jump if events.memory else step_again, lambda: (y1, error, quiet, dense)
        )
        moment = lax.stop_gradient(jnp.where(runs, t if events.memory else begin, jnp.inf))
        held = tuple(args.rows_of(own.held) for own in (log, state.log))
        pieces = {"first": dense, "second": second, "start": begin, "moment": moment, "held": held}
        return y1, error, pieces, state, result

    def _with_delays(self, state: Recording, fired: Fired) -> Recording:
        """The recorder's state with what the delays of the events add to its derivative."""
        if fired.impulse is not None:
            stepper: Any = self.solver.solver
            state = state._replace(inner=stepper.kick(state.inner, fired.impulse))
        if fired.integral is not None and state.tally.integral is not None:
            total = state.tally.integral + fired.integral
            state = state._replace(tally=state.tally._replace(integral=total))
        return state

    def _solution(self, t0: Time, t1: Scalar, dense: Dense, rows: int) -> Interpolation:
        return StateRows(t0, t1, self.solver.interpolation_cls(t0=t0, t1=t1, **dense), rows)


def _between(t: PerRun, again: Look, instant: Scalar, ends_step: Mask) -> PerRun:
    """Where to end a step that has another event after the one at `t`, or infinity.

    Listed times are always parted. A crossing is not parted from `t` by less than an instant, so
    that the run goes on if it comes at once.
    """
    crossing = reduce(jnp.minimum, again.crossings(), jnp.full_like(t, jnp.inf))
    before_crossing = jnp.maximum((t + crossing) / 2, t + instant)
    return jnp.minimum(
        jnp.where(again.end - t > 2 * instant, before_crossing, jnp.inf),
        jnp.where(ends_step, jnp.inf, (t + again.planned) / 2),
    )
