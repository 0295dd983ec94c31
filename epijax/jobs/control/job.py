"""The job that solves a control problem for each run, and checks each solution."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from epijax.compile.compiler import FOR_SLOPES, QUICK_TO_COMPILE
from epijax.engine.design.design import variable_name
from epijax.engine.job import Arrays, Coordinate, Runs, Variable, distinct
from epijax.engine.undefined import mark_undefined, requiring
from epijax.jobs.control import violations
from epijax.jobs.control.build import pose, refinement
from epijax.jobs.control.costates import Pontryagin
from epijax.jobs.control.descents import Descent, DescentRunner
from epijax.jobs.control.lagrangian import Lagrangian
from epijax.jobs.control.problem import RUNNING, TERMINAL, ControlProblem, StartKind
from epijax.jobs.control.search import Multistart
from epijax.jobs.preparation import Prepared
from epijax.model.outputs import Output, outputs_of
from epijax.numerics.linalg import SMALL
from epijax.solve.methods import tolerance
from epijax.solve.outputs import Outputs, may_be_undefined
from epijax.status import Status, among

_WIDTH, _FEW = 16, 4
_TOLERANCE, _TOLERANCE_WITH_LIMITS = 1e-4, 1e-3


class ControlJob:
    """A `Job`."""

    def __init__(self, prepared: Prepared) -> None:
        setup, system = prepared.setup, prepared.setup.system
        objective = setup.spec.objective
        assert objective is not None
        self._control = control = pose(prepared)
        self._refinement, knots = refinement(setup), control.knots
        times = np.linspace(0, knots[-1], (len(knots) - 1) * self._refinement + 1)
        # The costates' equation knows of neither memory nor events.
        with_costates = not (setup.memory or setup.instance.events)
        outputs = _outputs(prepared, control, with_costates=with_costates)
        usual = _TOLERANCE_WITH_LIMITS if control.limits else _TOLERANCE
        gap = objective.tolerance or max(usual, tolerance(setup.options, memory=setup.memory))

        saving = setup.memory or objective.subject_to
        unsaved = times if saving else np.append(times[:-1] * np.nan, times[-1])
        solve = _solver(prepared, control, unsaved, outputs, tight=False)
        self._check = _solver(prepared, control, times, outputs, tight=True)
        self._search: Multistart | Lagrangian = Multistart(solve, gap, objective.iterations)
        if control.constraints:
            self._search = Lagrangian(
                solve, control.constraints, times[1], gap, objective.iterations
            )
        self._pontryagin = (
            Pontryagin.of(control, times, self._check.batcher.stages[0]) if with_costates else None
        )
        self.chunk_runs = (_WIDTH, 8 * _WIDTH) if system.size <= SMALL else (1, _WIDTH)
        self.variables = _variables(prepared, control, with_costates=with_costates)
        self.coordinates = {"time": Coordinate("time", knots)} | prepared.labels(
            self.variables.values()
        )
        self._failures: list[dict[str, float]] = []

    @property
    def hints(self) -> dict[Status, str]:
        """They know by how much the limits failed in the runs that this process solved."""
        return {Status.INFEASIBLE: violations.explanation(self._control.limits, self._failures)}

    def __call__(self, runs: Runs) -> Arrays:
        if isinstance(search := self._search, Lagrangian):
            runs = violations.with_floors(search.solve, runs, search.constraints)
        with self._pontryagin.compiling(runs) if self._pontryagin else nullcontext():
            if isinstance(search, Lagrangian):
                best, last, measures = self._within_limits(search, runs)
            else:
                best, measures = search(runs), {}
                last = self._checked(runs, best)
        status, free = best["status"], self._evaluated(runs, 0.0, StartKind.UNCONTROLLED)
        found = last | {f"{name}_uncontrolled": array for name, array in free.items()}
        for name in found.keys() & self.variables.keys():
            if "time" in self.variables[name].dims and found[name].shape[1] > len(
                self._control.knots
            ):
                found[name] = found[name][:, :: self._refinement]
        found["optimality_residual"] = np.maximum(best["gap"], 0)
        if self._pontryagin and len(solved := np.flatnonzero(status == Status.OK)):
            own = self._pontryagin(runs.take(solved), _taken(best, solved), _taken(last, solved))
            status[solved] = own.pop("status")
            for name, array in own.items():
                found.setdefault(name, np.zeros((runs.count, *array.shape[1:])))[solved] = array

        results = {"status": status}
        for name, variable in self.variables.items():
            shape = [runs.count, *(len(self.coordinates[dim].values) for dim in variable.dims)]
            kept = (status == Status.OK) | ((status == Status.INFEASIBLE) & (name in measures))
            results[name] = np.full(shape, np.nan)
            if kept.any():
                results[name][kept] = (measures | found)[name][kept]
        return mark_undefined(self, results)

    def _within_limits(self, search: Lagrangian, runs: Runs) -> tuple[Arrays, Arrays, Arrays]:
        """The best descents, their outputs at tight tolerance, and their violations."""
        last = self._checked(runs, best := search(runs))

        def unmet() -> np.ndarray:
            return (best["status"] == Status.OK) & ~(last["excess"].max(axis=1) <= search.tolerance)

        if len(again := np.flatnonzero(unmet())):  # The solver's error had hidden an excess.
            found = replace(search, solve=self._check).resume(runs.take(again), _taken(best, again))
            for name, array in found.items():
                best[name][again] = array
            last = self._checked(runs, best)
            best["status"][unmet()] = Status.NOT_CONVERGED
        measures = violations.violations(
            self._control.limits, search.constraints.split(last["excess"])
        )
        if (failed := best["status"] == Status.INFEASIBLE).any():
            worst = {name: float(array[failed].max()) for name, array in measures.items()}
            self._failures.append({k: v for k, v in worst.items() if v > search.tolerance})
        return best, last, measures

    def _checked(self, runs: Runs, best: Arrays) -> Arrays:
        """The outputs of the controls found. A run that fails here has its status changed."""
        windows = {"shifts": best["shifts"]} if "shifts" in best else {}
        last = self._evaluated(runs, np.nan_to_num(best["x"]), StartKind.GIVEN, **windows)
        failed = among(best["status"], [Status.OK, Status.INFEASIBLE])
        failed &= last["status"] != Status.OK
        best["status"][failed] = last["status"][failed]
        return last

    def _evaluated(
        self, runs: Runs, x: np.ndarray | float, start: StartKind, **given: np.ndarray
    ) -> Arrays:
        found = self._check(runs, x, None, start=start, slopes=False, **given)
        last = {k.removeprefix("last "): v for k, v in found.items() if k.startswith("last ")}
        return last | {"status": found["status"]}


build = ControlJob


def _taken(arrays: Arrays, index: np.ndarray) -> Arrays:
    return {name: array[index] for name, array in arrays.items()}


def _outputs(prepared: Prepared, control: ControlProblem, *, with_costates: bool) -> Outputs:
    setup, limits = prepared.setup, control.limits
    shown = [outputs_of(setup.system)[name] for name in setup.system.rows if with_costates]
    shown += [  # Frozen, or a NaN in what is only reported would reach the gradient.
        own._replace(quantity=own.quantity.then("frozen"))
        if may_be_undefined(own, setup.system)
        else own
        for own in setup.wanted.integrated
    ]
    shown += [side for limit in limits for side in limit.sides]
    if any(limit.always for limit in limits):  # Paths are differentiated, and these need not be.
        shown = [
            own._replace(quantity=own.quantity.then("frozen")) if own.kind == "value" else own
            for own in shown
        ]
    costs = [
        Output(RUNNING, "integral", control.running),
        Output(TERMINAL, "final", control.terminal),
    ]
    loads = [load for limit in limits for load in limit.loads]
    return Outputs(tuple(dict.fromkeys([*shown, *costs, *loads])))


def _solver(
    prepared: Prepared, control: ControlProblem, times: np.ndarray, outputs: Outputs, *, tight: bool
) -> DescentRunner:
    shapes = {"x": (control.size,), "guessed": (2,), "lengths": (len(control.controls),)}
    held = len(control.constraints.weights) if control.constraints else 0
    if control.constraints and control.constraints.windows:
        shapes["shifts"] = (control.constraints.windows,)
    # A few small problems in a narrow block are solved sooner than their program is optimised.
    count = prepared.setup.design.count
    few = count <= _FEW and prepared.setup.system.size <= SMALL
    batcher = prepared.batcher(
        "epijax.jobs.control.kernel:run",
        lambda method: Descent(control, method, times, outputs),
        prepared.attempts(len(control.knots), differentiated=True, tight=tight),
        quantities=[output.quantity for output in outputs.wanted],
        results=3 * len(times) * prepared.setup.system.size + 100 * control.size + 30 * held,
        copies=4,
        widest=_FEW if few else _WIDTH,
        runs=4 * count,
        tuning=() if held else FOR_SLOPES,  # Under limits it would run a third slower.
    )
    if few:
        batcher = batcher.tuned_first(FOR_SLOPES + QUICK_TO_COMPILE)
    return DescentRunner(
        batcher, shapes | ({"multipliers": (held,), "margins": (held,)} if held else {})
    )


def _variables(
    prepared: Prepared, control: ControlProblem, *, with_costates: bool
) -> dict[str, Variable]:
    setup, path = prepared.setup, ("time",)
    results = {"objective": Variable("objective"), **prepared.variables(setup.wanted.integrated)}
    required = [own.name for own in setup.wanted.integrated if may_be_undefined(own, setup.system)]
    results = requiring(results, ["objective", *required])
    pairs = [
        *(
            (
                variable_name(c.key),
                Variable(f"optimal {c.key}", path * (not c.constant) + setup.instance.axes(c.key)),
            )
            for c in control.controls
        ),
        ("optimality_residual", Variable("first-order gain left, over what is at stake")),
        *violations.variables(control.limits).items(),
        *results.items(),
        *(
            (f"{k}_uncontrolled", replace(v, description=f"{v.description}, uncontrolled"))
            for k, v in results.items()
        ),
        *(
            (f"{name}_costate", Variable(f"costate of {name}", path + setup.system.axes[name]))
            for name in setup.system.rows
            if with_costates
        ),
    ]
    return distinct(pairs)
