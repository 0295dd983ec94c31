"""What every job needs of a resolved spec: its problem for the solver, and a way to batch runs.

A *spec* is the user's TOML file or dict; its `Setup` has every name resolved against the model.
Each *job* (a sweep, an optimal control or a fit) is built from a `PreparedSpec`, and so is one run
under `epijax.simulate`.

A *run* is one combination of values, and a *block* is a set of runs that are solved side by side. A
*kernel* is a compiled function of a block. A *key* names a value: a parameter or a constant by its
own name, and an initial value as `initial.I`. A *formula* is a parsed expression, and a
*definition* is a named formula that is evaluated throughout a run. A *stratum* is a way of dividing
the population, such as age, and its *labels* are the groups.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epijax.analysis.calibration import R0Calibration
from epijax.analysis.checks.calibration import warnings_of_calibration
from epijax.analysis.checks.totals import unconserved_totals
from epijax.analysis.structure.infection import require_all_infected_listed
from epijax.compile import widths
from epijax.compile.batcher import Batcher, BatcherStage, Kernel
from epijax.compile.compiler import XlaOptions
from epijax.dynamics.differentiability import require_gradients
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import Problem
from epijax.dynamics.traits import traits_of
from epijax.engine.job import Coordinate, Variable
from epijax.errors import InputError, about
from epijax.expressions.formula import Formula
from epijax.model.outputs import ALONG_TIME, RT, Output, describe_output
from epijax.model.roles import Roles
from epijax.model.system import MAX_DENSE
from epijax.solve.methods import (
    Attempt,
    Method,
    choose_attempts,
    history_size,
    with_tighter_tolerance,
)
from epijax.spec.resolve.idle_keys import scenarios_changing_r0, warnings_of_idle_keys
from epijax.spec.resolve.setup import Setup

_STATE_COPIES = 40  # About how many copies of the state a solve holds.
_JACOBIAN_COPIES = 8  # About how many matrices of a Jacobian's size an implicit step holds.
_BYTES_PER_NUMBER = 8


@dataclass(frozen=True)
class PreparedSpec:
    """A resolved spec, with the JAX objects that are made from it, each on first use."""

    setup: Setup

    @cached_property
    def equations(self) -> Equations:
        """The model's rates and definitions as JAX functions, in float64."""
        with about("model"):
            return Equations(self.setup.system)

    @cached_property
    def roles(self) -> Roles:
        """For each name, whether its value depends on the run, time, the state or an event.

        This completes the spec's table of roles with what a Python model's functions turned out to
        read when they were traced.
        """
        roles, equations = self.setup.instance.roles, self.equations
        return roles.with_given(equations.roles.given).with_followed(equations.needs)

    @cached_property
    def problem(self) -> Problem:
        """The equations with their values, schedules and events, as a kernel takes them.

        The problem is in float64. If the spec has `beta = { r0 = 2.5 }`, the problem includes the
        calibration that finds, in each run, the beta at which R0 is 2.5.
        """
        setup = self.setup
        problem = Problem.from_instance(setup.instance, self.equations, setup.varied)
        if target := setup.instance.target:
            with about(f"{target.key} = {{ r0 = ... }}"):
                return R0Calibration.attach(problem, target, setup.spans)
        return problem

    @property
    def warnings(self) -> list[str]:
        """The warnings for the user: of stale totals, of keys with no effect, and of R0 targets."""
        idle = warnings_of_idle_keys(self.setup, self.equations.needs, self._read_by_rates)
        return [*self.warnings_of_totals(), *idle, *self.warnings_of_r0_target()]

    @property
    def _read_by_rates(self) -> list[str]:
        """The names that the model's rates and its new infections read directly."""
        functions = filter(None, [self.equations.field, self.equations.infections])
        return [name for function in functions for name in function.names]

    def warnings_of_r0_target(self) -> list[str]:
        """Return warnings if `beta = { r0 = ... }` is ambiguous, or cancels a scenario.

        For example, a scenario that doubles the recovery rate leaves R0 unchanged if beta is
        calibrated afresh in that scenario.
        """
        setup = self.setup
        if not setup.instance.target:
            return []
        changing = scenarios_changing_r0(setup, self.equations.needs, self._read_by_rates)
        scenario_names = setup.instance.scenario_names
        return warnings_of_calibration(self.problem, setup.spans, scenario_names, changing)

    def warnings_of_totals(self) -> list[str]:
        """Return a warning for each fixed `N = "S + I + R"` whose true total changes over time."""
        setup, formulas = self.setup, self.setup.instance.formulas.values()
        read = {*self.equations.reads(), *(name for formula in formulas for name in formula.names)}
        totals = {key: total for key, total in setup.totals.items() if key in read}
        return [
            f'{key} = "{totals[key].text}" is computed once, from the initial values, and that '
            "total changes as the model runs. For it to follow them, move it to [define]."
            for key in (unconserved_totals(self.problem, setup.spans, totals) if totals else ())
        ]

    def keys_moving_jumps(self, problem: Problem, measured: Sequence[Formula]) -> set[str]:
        """Return the fitted or controlled keys that shift the time of a jump in the equations.

        A jump comes from a schedule, an event, or a comparison or a rounding in the model. With
        `where(t > onset, beta/2, beta)` and `onset` being fitted, the result has "onset". The
        caller needs to know, since its loss may have a kink in such a key.

        Args:
            problem: The problem that the job solves.
            measured: The formulas that the job's loss or objective reads.

        Raises:
            InputError: A fitted or controlled key has an effect that no derivative would show.
        """
        setup, instance = self.setup, self.setup.instance
        searched = {k: table for k, table in setup.varied.items() if table in ("free", "control")}
        times = [entry for schedule in instance.schedules.values() for entry in schedule.times]
        times += [formula for event in instance.events for formula in event.times]
        times += [formula for event in instance.events for formula in event.action.moving_times]
        compared = [formula for event in instance.events for formula in event.action.compared]
        movers = instance.sources(self.equations.reads([*times, *compared], field=False), searched)
        formulas = [*measured, *instance.formulas.values(), *times]
        formulas += [formula for event in instance.events for formula in event.action.formulas]
        if self.equations.may_jump or traits_of(formulas).may_jump:
            shapes = {key: setup.instance.shape(key) for key in setup.varied}
            equal_steps = setup.memory and setup.options.has_equal_steps
            movers |= require_gradients(
                problem, shapes, searched, measured, equal_steps=equal_steps
            )
        return movers

    def attempts(
        self, points: int, *, differentiated: bool = False, tight: bool = False
    ) -> tuple[Attempt, ...]:
        """Return the methods of integration to try in turn, each as an `Attempt`.

        A later attempt gets only the runs that earlier ones did not finish, such as stiff runs.

        Args:
            points: How many times are saved.
            differentiated: Whether derivatives will be taken through the solve.
            tight: Whether to use a much tighter tolerance than the spec's, to check an optimum.
        """
        options, memory = self.setup.options, self.setup.memory
        return choose_attempts(
            with_tighter_tolerance(options, memory=memory) if tight else options,
            memory=memory,
            rows=self.setup.system.size,
            points=points,
            differentiated=differentiated,
        )

    def batcher(
        self,
        function: str,
        problem: Callable[[Method], object],
        methods: Sequence[Attempt],
        *,
        quantities: Iterable[Formula],
        results: int,
        copies: int = 1,
        widest: int = widths.FULL,
        runs: int,
        blocks: int = 1,
        tuning: XlaOptions = (),
    ) -> Batcher:
        """Return a `Batcher` that solves runs in blocks, with a kernel for each of the `methods`.

        Blocks narrow as the model grows, so that they stay in the processor's cache and fit in RAM.

        Args:
            function: The kernel's function, as "module:name".
            problem: Returns the kernel's first argument for a method of integration.
            methods: The result of `attempts`.
            quantities: The formulas that the kernel evaluates along the solution.
            results: How many numbers the kernel returns for a run.
            copies: How many solves the kernel keeps in memory for a run, such as one for each
                derivative.
            widest: The most runs in a block.
            runs: How many runs there may be at once.
            blocks: How many blocks one compiled call solves.
            tuning: Options for XLA.
        """
        system, instance = self.setup.system, self.setup.instance
        rows, quantities = system.size, list(quantities)
        self.require_measurable(quantities)
        needs_r0 = self._reads_rt(quantities) or instance.target is not None
        per_run_inputs = sum(system.strata.size(instance.axes(key)) for key in self.roles.unfixed)

        def stage(attempt: Attempt) -> BatcherStage:
            """Return the kernel for one method, with its block's width and its bytes per run."""
            per_solve = _STATE_COPIES * rows + per_run_inputs + history_size(attempt.method, rows)
            if attempt.needs_jacobian or needs_r0:
                per_solve += _JACOBIAN_COPIES * rows**2
            width = widths.solve_width(
                min(attempt.width, widest),
                rows=rows,
                runs=runs,
                has_jacobian=attempt.needs_jacobian,
            )
            return BatcherStage(
                Kernel(function, problem(attempt.method), tuning),
                attempt.takes,
                width,
                _BYTES_PER_NUMBER * (copies * per_solve + results),
                _BYTES_PER_NUMBER * results,
            )

        return Batcher([*map(stage, methods)], blocks)

    def require_measurable(self, quantities: Sequence[Formula]) -> None:
        """Raise `InputError` if these formulas cannot be evaluated correctly along a solution.

        The effective reproduction number `rt` needs a model that is small enough for dense
        matrices, and that lists all its infected compartments. A solver with equal steps cannot
        locate a jump.
        """
        if self._reads_rt(quantities):
            if (rows := self.setup.system.size) > MAX_DENSE:
                raise InputError(
                    f"rt: a run has {rows:,} values, and the limit for it is {MAX_DENSE:,}"
                )
            with about(RT):
                require_all_infected_listed(self.problem, self.setup.spans)
        self._require_locatable(quantities)

    def _reads_rt(self, quantities: Sequence[Formula]) -> bool:
        """Return whether the quantities or the events need the effective reproduction number."""
        events = self.setup.instance.events
        of_events = [formula for event in events for formula in event.action.formulas]
        reads = self.equations.reads([*quantities, *of_events])
        return RT in reads and RT not in self.setup.system.axes

    def variables(self, outputs: Iterable[Output], dtype: str = "float64") -> dict[str, Variable]:
        """Return the description, dimensions and type with which each output is stored."""
        return {
            output.name: Variable(
                describe_output(output, self.setup.system),
                ("time",) * (output.kind in ALONG_TIME) + output.quantity.axes,
                dtype,
            )
            for output in outputs
        }

    def labels(self, variables: Iterable[Variable]) -> dict[str, Coordinate]:
        """Return a coordinate, such as age = ["young", "old"], for each stratum in `variables`."""
        dims = {dim for variable in variables for dim in variable.dims}
        strata = self.setup.system.strata.labels.items()
        return {
            name: Coordinate(name, np.array(labels, object))
            for name, labels in strata
            if name in dims
        }

    def _require_locatable(self, quantities: Sequence[Formula]) -> None:
        """Raise `InputError` if a fractional (Caputo) solver's equal steps could miss a jump.

        A jump comes from comparing or rounding time or the state, as in `where(t > 30, a, b)`.
        Jumps are looked for in the flows, in the definitions that are read, and in the
        `quantities`.
        """
        setup, equations = self.setup, self.equations
        if not (setup.memory and setup.options.has_equal_steps):
            return
        system, reads = setup.system, equations.reads(quantities)
        formulas = [f for name, f in system.definitions.items() if name in reads]
        for formula in (*formulas, *quantities, *(flow.rate for flow in system.flows)):
            if traits_of([formula]).may_jump and equations.roles.of_names(formula.names).moves:
                raise InputError(
                    f"solver: equal steps could step over the switch in {formula.text!r}; leave "
                    "out steps and method, or use a [schedule]"
                )


def in_precision(problem: Problem, dtype: str) -> Problem:
    """Return the problem with its equations in `dtype`, which is "float32" or "float64"."""
    if dtype == problem.equations.dtype:
        return problem
    return replace(problem, equations=Equations(problem.equations.system, dtype))
