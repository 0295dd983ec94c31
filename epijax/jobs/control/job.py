"""The job that solves an optimal control problem for each run, and checks each solution.

A *run* is one set of the model's values. A *job* is what the engine calls on a *chunk* of runs at a
time; the engine writes the arrays that it returns, the *variables*, to the *store* on disk. The
*spec* is the user's description of the model and the task, and a *limit* is one of its inequalities
on the solution, such as `I <= capacity`.

For each run the job minimises from several starts. It then makes two *tight* solves (at a much
smaller solver tolerance), with the best control and with no control, and checks Pontryagin's
conditions where it can.
"""

from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epijax.compile import widths
from epijax.compile.compiler import FOR_DERIVATIVES, QUICK_TO_COMPILE
from epijax.engine.job import Arrays, Coordinate, Runs
from epijax.engine.undefined import mark_undefined
from epijax.errors import about
from epijax.jobs.control.bounded import BoundedSearch
from epijax.jobs.control.build import build_control_problem, times_per_interval
from epijax.jobs.control.costates import PontryaginCheck
from epijax.jobs.control.descents import Descent, DescentResults, DescentRunner, DescentSettings
from epijax.jobs.control.lagrangian import Lagrangian
from epijax.jobs.control.multistart import Candidates, best_of_starts
from epijax.jobs.control.problem import ControlProblem, StartKind
from epijax.jobs.control.variables import solver_outputs, stored_variables
from epijax.jobs.control.violations import explain_infeasible, violations_of, with_minimum_scales
from epijax.jobs.preparation import PreparedSpec
from epijax.numerics.linalg import SMALL_STATE
from epijax.optimise.optimiser import NOT_CONVERGED_HINT, Optimiser
from epijax.solve.methods import target_tolerance
from epijax.solve.outputs import Outputs
from epijax.status import Status, has_status

_TOLERANCE, _TOLERANCE_WITH_LIMITS = 1e-4, 1e-3  # The defaults of `objective.tolerance`.


class _Solution(NamedTuple):
    """The optimum of each run of a chunk, under limits.

    Attributes:
        best: The best controls found, with their status.
        checked: The tight solve under those controls.
        violations: The limits' relative violations in that solve, by the name of their variable.
    """

    best: Candidates
    checked: DescentResults
    violations: Arrays


class ControlJob:
    """The engine's `Job` for a spec with [control] and [objective].

    Attributes:
        chunk_runs: The fewest and the most runs that a chunk should have.
        fingerprints: The digest of a user's own optimiser, so that the store is not resumed with
            another optimiser.
        variables: The arrays that the job returns, by name.
        coordinates: The values along those arrays' dimensions, such as the times.
    """

    def __init__(self, prepared: PreparedSpec) -> None:
        setup, objective = prepared.setup, prepared.setup.spec.objective
        assert objective is not None
        self._control = control = build_control_problem(prepared)
        with about("objective.optimiser"):
            optimiser = Optimiser.chosen(objective.optimiser, objective.learning_rate, control.size)
        self._optimiser = optimiser
        self.fingerprints = optimiser.fingerprints if optimiser else {}

        self._times_per_interval, knots = times_per_interval(setup), control.knots
        times = np.linspace(0, knots[-1], (len(knots) - 1) * self._times_per_interval + 1)
        # The costates' equation knows of neither Caputo memory nor events.
        with_costates = not (setup.memory or setup.instance.events)
        outputs = solver_outputs(prepared, control, with_costates=with_costates)

        # NaN times save nothing. They keep the shape, so the search and the check share a program.
        search_saves = setup.memory or objective.subject_to
        search_times = times if search_saves else np.append(times[:-1] * np.nan, times[-1])
        runner = _runner(prepared, control, search_times, optimiser, outputs, tight=False)
        self._tight_runner = _runner(prepared, control, times, optimiser, outputs, tight=True)

        usual = _TOLERANCE_WITH_LIMITS if control.limits else _TOLERANCE
        gap = objective.tolerance or max(
            usual, target_tolerance(setup.options, memory=setup.memory)
        )
        self._search = (
            Lagrangian(runner, control.constraints, times[1], gap, objective.iterations)
            if control.constraints
            else BoundedSearch(runner, gap, objective.iterations)
        )
        first_stage = self._tight_runner.batcher.stages[0]
        self._pontryagin = (
            PontryaginCheck.for_problem(control, times, first_stage) if with_costates else None
        )

        width = widths.DIFFERENTIATED
        self.chunk_runs = (width, 8 * width) if setup.system.size <= SMALL_STATE else (1, width)
        self.variables = stored_variables(prepared, control, with_costates=with_costates)
        labels = prepared.labels(self.variables.values())
        self.coordinates = {"time": Coordinate("time", knots)} | labels
        # For each chunk with infeasible runs, the worst violation of each limit that was missed.
        self._failures: list[dict[str, float]] = []

    @property
    def hints(self) -> dict[Status, str]:
        """Advice for the user, by status. That for INFEASIBLE covers only this process's runs."""
        hints = {Status.INFEASIBLE: explain_infeasible(self._control.limits, self._failures)}
        return hints | ({Status.NOT_CONVERGED: NOT_CONVERGED_HINT} if self._optimiser else {})

    def __call__(self, runs: Runs) -> Arrays:
        """Return the status and the store's variables for a chunk, with the runs on axis 0."""
        search = self._search
        if isinstance(search, Lagrangian):
            runs = with_minimum_scales(search.runner, runs, search.constraints)
        with self._pontryagin.compiling(runs) if self._pontryagin else nullcontext():
            if isinstance(search, Lagrangian):
                best, checked, violations = self._solve_with_limits(search, runs)
            else:
                best, violations = best_of_starts(search, runs), {}
                checked = self._check(runs, best)

        at_rest = DescentSettings(start=StartKind.UNCONTROLLED, needs_gradient=False)
        uncontrolled = self._reported(self._tight_runner(runs, at_rest, outputs=None))
        found = self._reported(checked) | violations
        found |= {f"{name}_uncontrolled": array for name, array in uncontrolled.items()}
        found["optimality_residual"] = np.maximum(best.gap, 0)

        status = best.status.astype(np.uint8)
        solved = np.flatnonzero(status == Status.OK)
        if self._pontryagin and len(solved):
            outputs = {name: array[solved] for name, array in checked.outputs.items()}
            status[solved], results = self._pontryagin(
                runs.take(solved), best.take(solved), outputs
            )
            for name, array in results.items():
                found.setdefault(name, np.zeros((runs.count, *array.shape[1:])))[solved] = array

        stored = {"status": status}
        for name, variable in self.variables.items():
            shape = [runs.count, *(len(self.coordinates[dim].values) for dim in variable.dims)]
            kept = (status == Status.OK) | ((status == Status.INFEASIBLE) & (name in violations))
            stored[name] = np.full(shape, np.nan)
            if kept.any():
                stored[name][kept] = found[name][kept]
        return mark_undefined(self, stored)

    def _solve_with_limits(self, search: Lagrangian, runs: Runs) -> _Solution:
        """Return each run's best controls under limits.

        A run is OK only if it meets the limits in the tight solve too. If it does not, its search
        is resumed once, with tight solves.
        """
        best = best_of_starts(search, runs)
        checked = self._check(runs, best, best.window_shifts)

        def ok_but_violated() -> np.ndarray:
            """Return which runs converged, but exceed a limit (or give NaN) in the tight solve."""
            return (best.status == Status.OK) & ~(checked.excess.max(axis=1) <= search.tolerance)

        again = np.flatnonzero(ok_but_violated())
        if len(again):  # The solver's error had hidden an excess.
            tight_search = replace(search, runner=self._tight_runner)
            best.put(again, tight_search.resume(runs.take(again), best.take(again)))
            checked = self._check(runs, best, best.window_shifts)
            best.status[ok_but_violated()] = Status.NOT_CONVERGED

        violations = violations_of(search.constraints, checked.excess)
        infeasible = best.status == Status.INFEASIBLE
        if infeasible.any():
            worst = {name: float(array[infeasible].max()) for name, array in violations.items()}
            self._failures.append({k: v for k, v in worst.items() if v > search.tolerance})
        return _Solution(best, checked, violations)

    def _check(
        self, runs: Runs, best: Candidates, window_shifts: np.ndarray | float = 0.0
    ) -> DescentResults:
        """Return a tight solve under the `best` controls, and note its failures in `best.status`.

        `window_shifts` places the windows of time, for limits that have them (see `windows.py`).
        """
        settings = DescentSettings(
            x=np.nan_to_num(best.x), window_shifts=window_shifts, needs_gradient=False
        )
        checked = self._tight_runner(runs, settings, outputs=None)
        failed = has_status(best.status, [Status.OK, Status.INFEASIBLE]) & (
            checked.status != Status.OK
        )
        best.status[failed] = checked.status[failed]
        return checked

    def _reported(self, solve: DescentResults) -> Arrays:
        """Return a solve's objective and stored outputs, with trajectories at the spec's times."""
        reported = {"objective": solve.objective}
        for name in solve.outputs.keys() & self.variables.keys():
            array = solve.outputs[name]
            is_finer = "time" in self.variables[name].dims and (
                array.shape[1] > len(self._control.knots)
            )
            reported[name] = array[:, :: self._times_per_interval] if is_finer else array
        return reported


build = ControlJob  # The name by which a job's module is asked for its job.


def _runner(
    prepared: PreparedSpec,
    control: ControlProblem,
    times: np.ndarray,
    optimiser: Optimiser | None,
    outputs: Outputs,
    *,
    tight: bool,
) -> DescentRunner:
    """Return the caller of the compiled minimiser, at the spec's solver tolerance or a tight one.

    Each solve measures `outputs`, and saves its trajectories at `times`.
    """
    constraints = control.constraints.count if control.constraints else 0
    problems, rows = prepared.setup.design.count, prepared.setup.system.size
    batcher = prepared.batcher(
        "epijax.jobs.control.kernel:run",
        lambda method: Descent(control, method, times, optimiser, outputs),
        prepared.attempts(len(control.knots), differentiated=True, tight=tight),
        quantities=[output.quantity for output in outputs.wanted],
        results=3 * len(times) * rows + 100 * control.size + 30 * constraints,
        copies=4,
        widest=widths.control_width(problems=problems, rows=rows),
        runs=4 * problems,
        tuning=() if constraints else FOR_DERIVATIVES,  # Under limits it would run a third slower.
    )
    # optax's optimisers take so many steps that optimising the program pays even for one problem.
    if widths.is_quick_control(problems=problems, rows=rows) and optimiser is None:
        batcher = batcher.with_first_stage_tuning(FOR_DERIVATIVES + QUICK_TO_COMPILE)
    return DescentRunner(batcher, control)
