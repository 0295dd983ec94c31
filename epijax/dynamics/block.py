"""A block of runs: what the solvers integrate together."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from epijax.dynamics import branches, reproduction
from epijax.dynamics.arithmetic import evaluate_formula
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import Problem
from epijax.dynamics.request import SolveRequest
from epijax.dynamics.schedule import Piece, Schedule
from epijax.dynamics.timetable import Timetable
from epijax.dynamics.traits import traits_of
from epijax.expressions.formula import Formula
from epijax.expressions.response import response_key
from epijax.model.instance import Values, initial_key
from epijax.model.outputs import RT
from epijax.model.parameter import Interval
from epijax.numerics.jaxprs import inspection, powers_at_zero
from epijax.numerics.linalg import Tree, select_runs
from epijax.numerics.shapes import Mask, PerRun, Quantity, Scalar, State, Time
from epijax.pytree import pytree, static

_MANY_PARAMETERS = 32  # Beyond this, their ranges are tested as arrays, which compiles far sooner.


@pytree
class Block:
    """Runs of one model side by side, with the runs on the last axis of every array.

    Attributes:
        parameters: Parameters, constants, and the definitions that need neither time nor state.
        schedules: What overrides some of the parameters as time goes on.
        floored: Whether a compartment below zero counts as empty. A solver steps a little past
            the moment at which one empties, where a rate such as `S**0.5` has no meaning.
        differentiated: Whether a solve of it will be, so that its formulas need `guarded`.
    """

    equations: Equations = static()
    initial: State
    parameters: dict[str, Quantity]
    schedules: dict[str, Schedule | Piece]
    timetables: tuple[Timetable, ...] = ()
    floored: bool = static(default=False)
    differentiated: bool = static(default=False)

    @classmethod
    def of(cls, problem: Problem, overrides: Values, width: int) -> Self:
        equations, values = problem.equations, problem.values(overrides, width)
        cast = partial(jnp.asarray, dtype=equations.dtype)
        schedules: dict[str, Schedule | Piece] = {}
        for name, own in problem.schedules.items():
            edges = cast(own.times.evaluate(values))
            edges = (
                jnp.broadcast_to(edges, (len(edges), width)) if own.times.formulas else edges[:, 0]
            )
            schedules[name] = Schedule(
                edges, cast(own.levels.evaluate(values)), own.linear, jumps=True, movers=own.movers
            )
        timetables = tuple(
            Timetable.of(own, cast(own.times.evaluate(values)) if own.times else None)
            for own in problem.events
        )
        values |= {name: s.values[0] for name, s in schedules.items() if isinstance(s, Schedule)}
        start = {name: values.pop(initial_key(name)) for name in equations.system.rows}
        parameters = {key: jnp.atleast_1d(cast(value)) for key, value in values.items()}
        block = cls(equations, equations.state(start, width), {}, schedules, timetables)
        return block.with_parameters(parameters)

    @classmethod
    def for_derivatives(
        cls, problem: Problem, overrides: Values, width: int, measured: Iterable[Formula] = ()
    ) -> Self:
        """Return the block for a solve that is differentiated, and measures those formulas."""
        formulas = [*measured, *problem.all_formulas]
        if not (problem.equations.may_discard or traits_of(formulas).may_discard):
            return replace(cls.of(problem, overrides, width), differentiated=True)
        build = partial(cls.of, problem, problem.calibrated(overrides, width), width)
        return replace(branches.guard(build, discarded_later=True), differentiated=True)

    def with_parameters(self, parameters: Values) -> Self:
        """The definitions among them are computed afresh."""
        equations = self.equations
        steady = [name for name in equations.needs if not equations.roles[name].moves]
        known = {key: value for key, value in parameters.items() if key not in equations.needs}
        return replace(self, parameters=equations.complete(known, steady))

    @property
    def width(self) -> int:
        return self.initial.shape[-1]

    @property
    def order(self) -> PerRun:
        return jnp.broadcast_to(self.parameters["order"], self.width)

    def valid(self) -> Mask:
        """Whether each run's values are within their ranges."""
        system, y = self.equations.system, self.initial
        rounding = 8 * float(jnp.finfo(y.dtype).eps) * abs(y).sum(axis=0)
        tests: list[Bool[Array, "*any #runs"]] = [jnp.isfinite(y) & (y >= -rounding)]
        tests += [jnp.diff(s.times, axis=0) >= 0 for s in self._whole.values() if s.times.ndim == 2]
        tests += [table.valid() for table in self.timetables]
        for key in self.parameters.keys() & map(response_key, system.definitions):
            tests.append(jnp.isfinite(jnp.atleast_2d(self.parameters[key])[0]))
        alike: dict[tuple[Interval, tuple[int, ...]], list[Quantity]] = {}
        for name, parameter in sorted(system.model.declared.items()):
            interval = parameter.interval
            if not system.definitions.keys().isdisjoint((name, *interval.names)):
                continue
            changing = [own for own in (name, *interval.names) if own in self._whole][:1]
            if len(system.model.declared) > _MANY_PARAMETERS and not (changing or interval.names):
                value = self.parameters[name]
                # A value that a spec gives to all its runs was checked with the spec.
                if not (system.flows and value.shape[-1] == 1 < self.width):
                    alike.setdefault((interval, value.shape), []).append(value)
                continue
            values = self.parameters | {own: self._whole[own].values for own in changing}
            holds = jnp.isfinite(values[name]) & interval.holds(values[name], values)
            tests.append(reduce(jnp.logical_or, [self._whole[c].padding for c in changing], holds))
        for (interval, _), group in alike.items():
            tests.append(jnp.isfinite(stack := jnp.stack(group)) & interval.holds(stack, {}))
        return reduce(jnp.logical_and, [t.all(axis=range(t.ndim - 1)) for t in tests])

    def edged(self, *, jumps_only: bool = False) -> list[Schedule]:
        """The schedules at whose times the field jumps, or has a corner."""
        whole = [own for own in self._whole.values() if len(own.times) > 1]
        return [own for own in whole if not jumps_only or own.jumps or not own.linear]

    def edges(self, *, jumps_only: bool = False) -> list[Float[Array, "edges *runs"]]:
        return [schedule.times[1:] for schedule in self.edged(jumps_only=jumps_only)]

    @property
    def movable(self) -> dict[str, Schedule]:
        """The schedules with an edge whose time is an expression of values that vary."""
        return {name: own for name, own in self._whole.items() if any(own.movers[1:])}

    def watching(self, request: SolveRequest) -> tuple[Formula, ...]:
        """What must be followed within each step: the summaries, and the events' conditions."""
        compared = [formula for table in self.timetables for formula in table.action.compared]
        return (*request.watched, *compared)

    def holding(self, held: Values) -> Self:
        """This block with the values that events have set, and without the events."""
        pieces = {name: Piece(value) for name, value in held.items()}
        return replace(self, schedules={**self.schedules, **pieces}, timetables=())

    def rows_of(self, held: Values) -> State:
        rows = [held[name].reshape(-1, self.width) for name in sorted(held)]
        return jnp.concatenate([self.initial[:0], *rows])

    def unpack(self, values: State) -> tuple[Self, State, State]:
        """An interpolated solution is the state, then any integrals, then any values held.

        This gives the block holding the last, the state, and the integrals.
        """
        system, held = self.equations.system, {}
        y, rest = values[: system.size], values[system.size :]
        names = {name for table in self.timetables for name, _ in table.action.sets}
        for name in sorted(names - system.rows.keys(), reverse=True) if len(rest) else ():
            rest, rows = jnp.split(rest, [len(rest) - system.strata.size(system.axes[name])])
            held[name] = rows.reshape(*system.shape(name), -1)
        return self.holding(held), y, rest

    def blended(self, mask: Mask, other: Self) -> Self:
        """With the other's pieces of the schedules, in the runs of the `mask`."""
        return replace(self, schedules=select_runs(mask, other.schedules, self.schedules))

    def during(self, t: Time) -> Self:
        """This block with each schedule held to the smooth piece in force just after `t`."""
        return replace(self, schedules={name: s.piece(t) for name, s in self.schedules.items()})

    def across(self, t0: Scalar, t1: Scalar) -> Self:
        """The same for a step that was not fitted to the edges."""
        return replace(self, schedules={n: s.across(t0, t1) for n, s in self._whole.items()})

    def shortest_piece(self, stop: Scalar) -> Time:
        lengths = [s.shortest_piece(stop) for s in self._whole.values() if not s.linear]
        return reduce(jnp.minimum, lengths, jnp.asarray(jnp.inf, stop.dtype))

    @property
    def _whole(self) -> dict[str, Schedule]:
        return {name: s for name, s in self.schedules.items() if isinstance(s, Schedule)}

    def scope(self, t: Time, y: State, wanted: Iterable[str]) -> dict[str, Quantity]:
        """The values at a moment, among them those `wanted`."""
        equations = self.equations
        stale = equations.following(self.schedules)
        known = {name: value for name, value in self.parameters.items() if name not in stale}
        known |= {name: schedule.piece(t).at(t) for name, schedule in self.schedules.items()}
        known |= dict.fromkeys(equations.clock, t) | equations.split(self.floor(y))
        return equations.complete(known, wanted)

    def floor(self, y: State) -> State:
        return jnp.where(y < 0, 0, y) if self.floored else y

    @jax.jit  # Traced once for all the stages of a step.
    def rates(self, t: Time, y: State) -> State:
        equations, field = self.equations, self.equations.field
        return self._with_finite_derivatives(
            lambda y: equations.state(field(self.scope(t, y, field.names)), y.shape[-1]), y
        )

    def guarded(self, compute: Callable[[], Tree], formulas: Sequence[Formula] = ()) -> Tree:
        """Return `compute()`, with no NaN derivative from a branch that is not taken.

        It may evaluate the model's equations, and these `formulas`.
        """
        if self.differentiated and (self.equations.may_discard or traits_of(formulas).may_discard):
            return branches.guard(compute)
        return compute()

    def _with_finite_derivatives(
        self, compute: Callable[[State], State], y: State, formulas: Sequence[Formula] = ()
    ) -> State:
        def guarded(y: State) -> State:
            return self.guarded(partial(compute, y), formulas)

        if self.floored and self.equations.has_roots:
            return powers_at_zero.flat_at_zero(partial(guarded, y))
        if self.differentiated and traits_of(formulas).has_roots:
            return powers_at_zero.flat_where_empty(guarded, y)
        return guarded(y)

    def infections(self, t: Time, y: State) -> State:
        """The rates of new infection; perhaps also what their sources lose."""
        if not (field := self.equations.infections):
            return jnp.zeros_like(y)
        return self.equations.state(field(self.scope(t, y, field.names)), y.shape[-1])

    def reproduction_number(self, t: Time, y: State) -> PerRun:
        return self.guarded(
            lambda: reproduction.effective(self.equations, self.scope(t, y, ()), self.floor(y))
        )

    def measurable(self, t: Time, y: State, wanted: Sequence[str]) -> dict[str, Quantity]:
        """`scope`, for all but the field itself: it also has `rt`."""
        scope = self.scope(t, y, wanted)
        if RT in wanted and RT not in scope:
            # Apart, so that its steps are not stored for a gradient, nor taken for switches.
            scope[RT] = inspection.sealed(Block.reproduction_number)(self, t, y)
        return scope

    @partial(jax.jit, static_argnums=1)
    def measure(self, formulas: Sequence[Formula], t: Time, y: State) -> State:
        """The formulas' values, as rows."""
        system, names = self.equations.system, [n for formula in formulas for n in formula.names]
        if [formula.bare_name for formula in formulas] == list(system.rows):
            return self.floor(y)

        def compute(y: State) -> State:
            scope = self.measurable(t, y, names)
            values = [(evaluate_formula(f, scope), system.strata.shape(f.axes)) for f in formulas]
            return self.equations.stack(values, y.shape[-1])

        return self._with_finite_derivatives(compute, y, formulas)


def vector_field(t: Any, y: State, block: Block) -> State:
    """The function for `diffrax.ODETerm`, with a block as its `args`."""
    return block.rates(t, y)
