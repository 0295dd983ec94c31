"""What the jobs share: from a spec's set-up to a problem, and from methods to a `Batcher`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epijax.analysis.calibration import R0Calibration
from epijax.analysis.checks.calibration import warnings_of_calibration
from epijax.analysis.checks.drifting import drifting
from epijax.analysis.structure.infection import require_all_infected_listed
from epijax.compile.batcher import Batcher, Kernel, Stage
from epijax.compile.compiler import Tuning
from epijax.dynamics.differentiability import require_slopes
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import Problem
from epijax.engine.job import Coordinate, Variable
from epijax.errors import InputError, about
from epijax.expressions.formula import JUMPING, Formula
from epijax.model.outputs import ALONG_TIME, RT, Output, describe
from epijax.model.roles import Roles
from epijax.model.system import MAX_DENSE
from epijax.numerics.linalg import SMALL
from epijax.solve.methods import Attempt, Method, attempts, tightened, whole_past
from epijax.spec.resolve.idle_keys import scenarios_changing_r0, warnings_of_idle_keys
from epijax.spec.resolve.setup import Setup

_BLOCK_VALUES = 384  # In a block's state, so that a step's stages stay in the nearest cache.
_STATES = 40  # About how many copies of the state a solve holds.


@dataclass(frozen=True)
class Prepared:
    setup: Setup

    @cached_property
    def equations(self) -> Equations:
        with about("model"):
            return Equations(self.setup.system)

    @cached_property
    def roles(self) -> Roles:
        """The spec's roles, with what a Python model's traced functions turned out to read."""
        roles, equations = self.setup.instance.roles, self.equations
        return roles.giving(equations.roles.given).following(equations.needs)

    @cached_property
    def problem(self) -> Problem:
        """In float64."""
        setup = self.setup
        problem = Problem.of(setup.instance, self.equations, setup.varied)
        if target := setup.instance.target:
            with about(f"{target.key} = {{ r0 = ... }}"):
                return R0Calibration.attach(problem, target, setup.spans)
        return problem

    @property
    def warnings(self) -> list[str]:
        """What the user should know of a spec that runs all the same."""
        setup, equations = self.setup, self.equations
        functions = filter(None, [equations.field, equations.infections])
        field_reads = [name for function in functions for name in function.names]
        found = self._warnings_of_totals()
        found += warnings_of_idle_keys(setup, equations.needs, field_reads)
        if setup.instance.target:
            changing = scenarios_changing_r0(setup, equations.needs, field_reads)
            labels = setup.instance.scenario_names
            found += warnings_of_calibration(self.problem, setup.spans, labels, changing)
        return found

    def _warnings_of_totals(self) -> list[str]:
        setup, formulas = self.setup, self.setup.instance.formulas.values()
        read = {*self.equations.reads(), *(name for formula in formulas for name in formula.names)}
        totals = {key: total for key, total in setup.totals.items() if key in read}
        return [
            f'{key} = "{totals[key].text}" is computed once, from the initial values, and that '
            "total changes as the model runs. For it to follow them, move it to [define]."
            for key in (drifting(self.problem, setup.spans, totals) if totals else ())
        ]

    def keys_moving_jumps(self, problem: Problem, measured: Sequence[Formula]) -> set[str]:
        """Return the free values and controls that move a schedule's edge, an event or a switch.

        Raises:
            InputError: One of them has an effect that no derivative would show.
        """
        setup, instance = self.setup, self.setup.instance
        searched = {k: table for k, table in setup.varied.items() if table in ("free", "control")}
        times = [entry for steps in instance.schedules.values() for entry in steps.times]
        times += [formula for event in instance.events for formula in event.times]
        times += [formula for event in instance.events for formula in event.action.moving_times]
        compared = [formula for event in instance.events for formula in event.action.compared]
        movers = instance.sources(self.equations.reads([*times, *compared], field=False), searched)
        formulas = [*measured, *instance.formulas.values(), *times]
        formulas += [formula for event in instance.events for formula in event.action.formulas]
        if self.equations.may_jump or any(formula.functions & JUMPING for formula in formulas):
            shapes = {key: setup.instance.shape(key) for key in setup.varied}
            equal = setup.memory and setup.options.has_equal_steps
            movers |= require_slopes(problem, shapes, searched, measured, equal_steps=equal)
        return movers

    def attempts(
        self, points: int, *, differentiated: bool = False, tight: bool = False
    ) -> tuple[Attempt, ...]:
        options, memory = self.setup.options, self.setup.memory
        return attempts(
            tightened(options, memory=memory) if tight else options,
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
        widest: int = 64,
        runs: int,
        blocks: int = 1,
        tuning: Tuning = (),
    ) -> Batcher:
        """Blocks narrow as the model grows, so that they stay in cache and within memory.

        Args:
            quantities: What the kernel measures.
            results: How many numbers it gives for a run.
            copies: How many times over it holds a solve, as for each derivative.
            runs: How many runs there may be at once.
        """
        system, instance = self.setup.system, self.setup.instance
        acting = [formula for event in instance.events for formula in event.action.formulas]
        rows, reads = (
            system.size,
            self.equations.reads([*(quantities := list(quantities)), *acting]),
        )
        reproduces = RT in reads and RT not in system.axes
        if reproduces and rows > MAX_DENSE:
            raise InputError(
                f"rt: a run has {rows:,} values, and the limit for it is {MAX_DENSE:,}"
            )
        if reproduces:
            with about(RT):
                require_all_infected_listed(self.problem, self.setup.spans)
        self._require_locatable(quantities)
        own = sum(system.strata.size(instance.axes(key)) for key in self.roles.unfixed)
        # Past a point nothing stays in that cache, and a matrix is best shared by more runs.
        narrowest = 8 if SMALL < rows <= 4 * SMALL else 16
        widest = min(widest, max(narrowest, 2 ** (_BLOCK_VALUES // rows).bit_length() // 2))

        def stage(attempt: Attempt) -> Stage:
            dense = attempt.dense or reproduces or instance.target is not None
            values = copies * (_STATES * rows + own + 8 * rows**2 * dense) + results
            values += copies * whole_past(attempt.method, rows)
            width = min(attempt.width, widest)
            # A large run fills the vectors by itself, and the runs that pad its block cost time.
            if rows > SMALL and (attempt.dense or (rows > 4 * SMALL and runs < width / 2)):
                width = 1
            return Stage(
                Kernel(function, problem(attempt.method), tuning),
                attempt.takes,
                width,
                8 * values,
                8 * results,
            )

        return Batcher([*map(stage, methods)], blocks)

    def variables(self, outputs: Iterable[Output], dtype: str = "float64") -> dict[str, Variable]:
        return {
            output.name: Variable(
                describe(output, self.setup.system),
                ("time",) * (output.kind in ALONG_TIME) + output.quantity.axes,
                dtype,
            )
            for output in outputs
        }

    def labels(self, variables: Iterable[Variable]) -> dict[str, Coordinate]:
        """Those of the strata that the variables have."""
        dims = {dim for variable in variables for dim in variable.dims}
        labels = self.setup.system.strata.labels.items()
        return {
            name: Coordinate(name, np.array(own, object)) for name, own in labels if name in dims
        }

    def _require_locatable(self, quantities: Sequence[Formula]) -> None:
        setup, equations = self.setup, self.equations
        if not (setup.memory and setup.options.has_equal_steps):
            return
        system, reads = setup.system, equations.reads(quantities)
        formulas = [f for name, f in system.definitions.items() if name in reads]
        for formula in (*formulas, *quantities, *(rate for rate, _ in system.flows)):
            if formula.functions & JUMPING and equations.roles.of(formula.names).moves:
                raise InputError(
                    f"solver: equal steps could step over the switch in {formula.text!r}; leave "
                    "out steps and method, or use a [schedule]"
                )


def in_precision(problem: Problem, dtype: str) -> Problem:
    equations = problem.equations
    return (
        problem
        if dtype == equations.dtype
        else replace(problem, equations=Equations(equations.system, dtype))
    )
