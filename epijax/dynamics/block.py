"""The `Block`: a model with the values of several runs, which the solvers integrate together.

A *run* is one solve with one set of values. A block's runs lie side by side along the last axis of
every array, which has length 1 where they share a value; their number is the block's *width*. The
*state* `y` has a *row* for each compartment and group, such as S at age 0-19. A *definition* is a
named formula, such as `N = S + I + R`. A *schedule* changes a parameter at given times, its
*edges*, and is smooth on the *pieces* between them.

An *event* moves people or *assigns* new values to parameters, at given times or on a condition.

Compiled code builds a block from a `Problem`, which is the model with the values that all runs
share. The package `solve` then passes the block to diffrax as `args`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.dynamics import branches, next_generation, validity
from epijax.dynamics.arithmetic import evaluate_formula
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import Problem
from epijax.dynamics.request import SolveRequest
from epijax.dynamics.schedule import Piece, Schedule
from epijax.dynamics.timetable import Timetable
from epijax.dynamics.traits import traits_of
from epijax.expressions.formula import Formula
from epijax.expressions.r0_response import response_key
from epijax.model.instance import Values, initial_key
from epijax.model.outputs import RT
from epijax.numerics.jaxprs import inspection, powers_at_zero
from epijax.numerics.linalg import Tree, select_runs
from epijax.numerics.shapes import Mask, PerRun, Quantity, Scalar, State, Time
from epijax.pytree import pytree, static


@pytree
class Block:
    """Runs of one model side by side.

    Attributes:
        equations: The model's derivatives and definitions, as functions.
        initial: The state at the start.
        parameters: Parameters, constants, and the definitions that need neither time nor state.
        schedules: By name, the parameters that change over time. Each is a whole `Schedule`, or
            within a step the one `Piece` that is in force. A value that an event has assigned is a
            constant piece.
        timetables: One for each event: what it does, and its fixed times.
        floored: Whether a negative compartment is read as 0. A solver steps a little past the
            moment at which a compartment empties, and a rate such as `S**0.5` would be NaN there.
        differentiated: Whether the solve will be differentiated, so that the method `guarded` must
            protect the derivatives from NaN.
    """

    equations: Equations = static()
    initial: State
    parameters: dict[str, Quantity]
    schedules: dict[str, Schedule | Piece]
    timetables: tuple[Timetable, ...] = ()
    floored: bool = static(default=False)
    differentiated: bool = static(default=False)

    # Building a block.

    @classmethod
    def from_problem(cls, problem: Problem, overrides: Values, width: int) -> Self:
        """Return the block of `width` runs in which `overrides` replace some of a problem's values.

        Args:
            overrides: By key, such as `beta` or `initial.I`. Each has an axis of runs, or is a
                number.
        """
        equations, values = problem.equations, problem.values(overrides, width)
        cast = partial(jnp.asarray, dtype=equations.dtype)
        schedules = {}
        for name, template in problem.schedules.items():
            times = cast(template.times.evaluate(values))
            differ_by_run = bool(template.times.formulas)
            times = jnp.broadcast_to(times, (len(times), width)) if differ_by_run else times[:, 0]
            levels = cast(template.levels.evaluate(values))
            schedules[name] = Schedule(
                times, levels, template.linear, jumps=True, movers=template.movers
            )
        timetables = tuple(
            Timetable.from_template(
                event, cast(event.times.evaluate(values)) if event.times else None
            )
            for event in problem.events
        )
        values |= {name: schedule.values[0] for name, schedule in schedules.items()}
        start = {name: values.pop(initial_key(name)) for name in equations.system.rows}
        parameters = {key: jnp.atleast_1d(cast(value)) for key, value in values.items()}
        block = cls(equations, equations.join_state(start, width), {}, dict(schedules), timetables)
        return block.with_parameters(parameters)

    @classmethod
    def for_derivatives(
        cls, problem: Problem, overrides: Values, width: int, measured: Iterable[Formula] = ()
    ) -> Self:
        """Return the block that `from_problem` gives, for a solve that will be differentiated.

        No NaN derivative can then come from a branch that is not taken (see `branches.py`).

        Args:
            measured: The formulas that will be evaluated along the solution, such as a cost.
        """
        formulas = [*measured, *problem.all_formulas]
        if not (problem.equations.may_discard or traits_of(formulas).may_discard):
            return replace(cls.from_problem(problem, overrides, width), differentiated=True)
        build = partial(cls.from_problem, problem, problem.calibrated(overrides, width), width)
        return replace(branches.guard(build, discarded_later=True), differentiated=True)

    def with_parameters(self, parameters: Values) -> Self:
        """Return a copy with these parameters, and the definitions that read only them updated."""
        equations = self.equations
        steady = [name for name in equations.needs if not equations.roles[name].moves]
        known = {key: value for key, value in parameters.items() if key not in equations.needs}
        return replace(self, parameters=equations.with_definitions(known, steady))

    @property
    def width(self) -> int:
        """The number of runs."""
        return self.initial.shape[-1]

    @property
    def order(self) -> PerRun:
        """Each run's order of the Caputo derivative, which is 1 for an ordinary derivative."""
        return jnp.broadcast_to(self.parameters["order"], self.width)

    def valid(self) -> Mask:
        """Return whether each run may be solved.

        Its initial state must be finite and not negative beyond rounding, its schedules' times must
        not decrease, and its events' times and its parameters must be within their ranges. If a
        parameter is computed from an R0 that changes over time, the search for that parameter's
        value must have succeeded.
        """
        system, y, schedules = self.equations.system, self.initial, self._whole_schedules
        rounding = 8 * float(jnp.finfo(y.dtype).eps) * abs(y).sum(axis=0)
        tests: list[validity.Test] = [jnp.isfinite(y) & (y >= -rounding)]
        tests += [jnp.diff(s.times, axis=0) >= 0 for s in schedules.values() if s.times.ndim == 2]
        tests += [timetable.valid() for timetable in self.timetables]
        for key in self.parameters.keys() & map(response_key, system.definitions):
            tests.append(jnp.isfinite(jnp.atleast_2d(self.parameters[key])[0]))
        tests += validity.range_tests(system, self.parameters, schedules, self.width)
        return reduce(jnp.logical_and, [test.all(axis=range(test.ndim - 1)) for test in tests])

    # Schedules.

    @property
    def _whole_schedules(self) -> dict[str, Schedule]:
        """The schedules that have not been narrowed to one piece."""
        return {name: s for name, s in self.schedules.items() if isinstance(s, Schedule)}

    def schedules_with_edges(self, *, jumps_only: bool = False) -> list[Schedule]:
        """Return the schedules that have edges, at which the derivatives jump or have a corner.

        Args:
            jumps_only: Whether to leave out those that are surely continuous.
        """
        with_edges = [s for s in self._whole_schedules.values() if len(s.times) > 1]
        return [s for s in with_edges if not jumps_only or s.jumps or not s.linear]

    def edges(self, *, jumps_only: bool = False) -> list[Float[Array, "_edges ..."]]:
        """Return the edges of each schedule that has any, with shape (edges,) or (edges, runs)."""
        return [schedule.times[1:] for schedule in self.schedules_with_edges(jumps_only=jumps_only)]

    @property
    def movable_schedules(self) -> dict[str, Schedule]:
        """The schedules with an edge whose time is computed from values that differ by run."""
        return {name: s for name, s in self._whole_schedules.items() if any(s.movers[1:])}

    def during(self, t: Time) -> Self:
        """Return a copy with each schedule narrowed to the piece in force just after `t`."""
        return replace(self, schedules={name: s.piece(t) for name, s in self.schedules.items()})

    def across(self, t0: Scalar, t1: Scalar) -> Self:
        """Return a copy with one piece for each schedule, for a step that may contain edges.

        The piece is the mean value from `t0` to `t1`, or for a linear schedule the one that is in
        force half way.
        """
        pieces = {name: s.piece_over_step(t0, t1) for name, s in self._whole_schedules.items()}
        return replace(self, schedules=dict(pieces))

    def with_pieces_of(self, mask: Mask, other: Self) -> Self:
        """Return a copy in which the runs of the `mask` have the `other` block's pieces."""
        return replace(self, schedules=select_runs(mask, other.schedules, self.schedules))

    def shortest_piece(self, stop: Scalar) -> Time:
        """Return the least time between two edges of a stepwise schedule, or infinity if none.

        Only pieces that start before `stop` count.
        """
        lengths = [s.shortest_piece(stop) for s in self._whole_schedules.values() if not s.linear]
        return reduce(jnp.minimum, lengths, jnp.asarray(jnp.inf, stop.dtype))

    # Events.

    def watched_formulas(self, request: SolveRequest) -> tuple[Formula, ...]:
        """Return the formulas whose values matter within a step, and not only at its ends.

        They are the request's peaks and integrals, and the sides of the events' comparisons.
        """
        compared = [formula for table in self.timetables for formula in table.action.compared]
        return (*request.summarised, *compared)

    def with_assigned(self, assigned: Values) -> Self:
        """Return a copy without events, in which parameters have the values that events assigned.

        Args:
            assigned: The assigned values, by the parameter's name.
        """
        pieces = {name: Piece(value) for name, value in assigned.items()}
        return replace(self, schedules={**self.schedules, **pieces}, timetables=())

    def assigned_as_rows(self, assigned: Values) -> State:
        """Return the values that events assigned as (rows, runs), sorted by name, for `unpack`."""
        rows = [assigned[name].reshape(-1, self.width) for name in sorted(assigned)]
        return jnp.concatenate([self.initial[:0], *rows])

    def unpack(self, values: State) -> tuple[Self, State, State]:
        """Split the rows of an interpolated solution: the state, integrals, and assigned values.

        Returns:
            This block with the values that events assigned, the state, and the integrals.
        """
        system, assigned = self.equations.system, {}
        y, rest = values[: system.size], values[system.size :]
        if len(rest):
            names = {name for table in self.timetables for name, _ in table.action.sets}
            for name in sorted(names - system.rows.keys(), reverse=True):
                rest, rows = jnp.split(rest, [len(rest) - system.strata.size(system.axes[name])])
                assigned[name] = rows.reshape(*system.shape(name), -1)
        return self.with_assigned(assigned), y, rest

    # Evaluating the model.

    def scope(self, t: Time, y: State, wanted: Iterable[str]) -> dict[str, Quantity]:
        """Return the values of names at time `t` and in the state `y`.

        They are the parameters, the time, the compartments, and the definitions that the `wanted`
        names need.
        """
        equations = self.equations
        stale = equations.definitions_reading(self.schedules)
        known = {name: value for name, value in self.parameters.items() if name not in stale}
        known |= {name: schedule.piece(t).value_at(t) for name, schedule in self.schedules.items()}
        known |= dict.fromkeys(equations.time_names, t) | equations.split_state(self.floor(y))
        return equations.with_definitions(known, wanted)

    def floor(self, y: State) -> State:
        """Return the state with negative entries raised to 0, if the block is `floored`."""
        return jnp.where(y < 0, 0, y) if self.floored else y

    @jax.jit  # Traced once for all the stages of a step.
    def rates(self, t: Time, y: State) -> State:
        """Return the time derivative of the state: the model's vector field."""
        equations, field = self.equations, self.equations.field
        return self._with_finite_derivatives(
            lambda y: equations.join_state(field(self.scope(t, y, field.names)), y.shape[-1]), y
        )

    def infections(self, t: Time, y: State) -> State:
        """Return the part of `rates` that is due to new infections, or 0 if none are declared.

        It includes the losses of the susceptible compartments, if the model declares those losses.
        """
        if not (field := self.equations.infections):
            return jnp.zeros_like(y)
        return self.equations.join_state(field(self.scope(t, y, field.names)), y.shape[-1])

    def reproduction_number(self, t: Time, y: State) -> PerRun:
        """Return each run's effective reproduction number Rt, at time `t` and in the state `y`."""
        return self.guarded(
            lambda: next_generation.effective_reproduction_number(
                self.equations, self.scope(t, y, ()), self.floor(y)
            )
        )

    def scope_with_rt(self, t: Time, y: State, wanted: Sequence[str]) -> dict[str, Quantity]:
        """Return the `scope`, and the effective reproduction number `rt` too if it is wanted."""
        scope = self.scope(t, y, wanted)
        if RT in wanted and RT not in scope:
            # One opaque call: its intermediate values are not stored for a gradient, and the solver
            # does not mistake its comparisons for jumps in the model.
            scope[RT] = inspection.sealed(Block.reproduction_number)(self, t, y)
        return scope

    @partial(jax.jit, static_argnums=1)
    def measure(self, formulas: Sequence[Formula], t: Time, y: State) -> State:
        """Return the formulas' values at time `t` and in the state `y`, flattened into rows."""
        system, names = self.equations.system, [n for formula in formulas for n in formula.names]
        if [formula.bare_name for formula in formulas] == list(system.rows):  # Just the state.
            return self.floor(y)

        def compute(y: State) -> State:
            scope = self.scope_with_rt(t, y, names)
            values = [(evaluate_formula(f, scope), system.strata.shape(f.axes)) for f in formulas]
            return self.equations.stack_rows(values, y.shape[-1])

        return self._with_finite_derivatives(compute, y, formulas)

    def guarded(self, compute: Callable[[], Tree], formulas: Sequence[Formula] = ()) -> Tree:
        """Return `compute()`, with no NaN derivative from a branch that is not taken.

        An example is the division in `where(N > 0, I/N, 0)` at N = 0.

        Args:
            formulas: The formulas that `compute` evaluates, besides the model's equations.
        """
        if self.differentiated and (self.equations.may_discard or traits_of(formulas).may_discard):
            return branches.guard(compute)
        return compute()

    def _with_finite_derivatives(
        self, compute: Callable[[State], State], y: State, formulas: Sequence[Formula] = ()
    ) -> State:
        """Return `compute(y)`, `guarded`, with finite derivatives for roots such as sqrt(0)."""

        def guarded(y: State) -> State:
            return self.guarded(partial(compute, y), formulas)

        if self.floored and self.equations.has_roots:
            return powers_at_zero.with_finite_root_derivatives(partial(guarded, y))
        if self.differentiated and traits_of(formulas).has_roots:
            return powers_at_zero.with_finite_root_derivatives_in_state(guarded, y)
        return guarded(y)


def vector_field(t: Any, y: State, block: Block) -> State:
    """Return `block.rates(t, y)`. It is the function for `diffrax.ODETerm`."""
    return block.rates(t, y)
