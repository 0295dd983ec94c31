"""From a spec's [control] and [objective] to the job that solves them."""

from itertools import chain

import numpy as np

from epijax.control.problem import Lever, Problem
from epijax.engine.batcher import Batcher, Rung
from epijax.engine.design import variable_name
from epijax.engine.job import Arrays, Coordinate, Runs, Variable, distinct
from epijax.errors import InputError, about, require_known
from epijax.model.expression import Expression
from epijax.model.summaries import summary_names
from epijax.solve.ladder import ladder, tightened, tolerance
from epijax.solve.outputs import Outputs
from epijax.spec.setup import Setup

MAX_POINTS = 10_001
_WIDTH = 16
_TOLERANCE = 1e-4


class ControlJob:
    """A `Job`."""

    def __init__(self, setup: Setup) -> None:
        from epijax.control.kernel import ControlKernel

        objective, options, memory = setup.spec.objective, setup.options, setup.memory
        assert objective is not None
        self._problem = problem = _problem(setup)
        outputs, rtol = _outputs(setup), tolerance(options, memory=memory)
        attempts, checks = (
            ladder(choice, memory=memory, differentiated=True)
            for choice in (options, tightened(options, memory=memory))
        )
        rungs = [
            Rung(
                ControlKernel(
                    problem=problem,
                    outputs=outputs,
                    method=method,
                    tight=checks[min(index, len(checks) - 1)].method,
                    rtol=rtol,
                    tolerance=objective.tolerance or max(_TOLERANCE, rtol),
                    iterations=objective.iterations,
                    ordinary=not memory,
                ),
                takes,
                min(width, _WIDTH),
            )
            for index, (method, takes, width) in enumerate(attempts)
        ]
        self._batcher = Batcher(rungs, f"control {setup.digest}", setup.design.count)
        self.chunk_runs = (_WIDTH, 8 * _WIDTH)
        self.coordinates = {"time": Coordinate("time", problem.times)}
        self.variables = _variables(problem, outputs, ordinary=not memory)

    def __call__(self, runs: Runs) -> Arrays:
        problem = self._problem
        values = problem.idle(runs.values)
        valid = problem.scenario.valid(runs.values, np)
        for lever in problem.levers:
            if lever.budget is not None:
                budget = problem.scenario.evaluate(
                    lever.budget, problem.scenario.resolve(values, np), np
                )
                valid = valid & _affordable(lever, budget, problem.times[-1])
        return self._batcher(runs, valid)


build = ControlJob


def _affordable(lever: Lever, budget: np.ndarray, stop: float) -> np.ndarray:
    return budget >= lever.low * stop - 1e-12 * abs(lever.low * stop)


def _problem(setup: Setup) -> Problem:
    times = setup.times(needed_for="control")
    if len(times) > MAX_POINTS:
        raise InputError(f"time.points: control takes at most {MAX_POINTS:,}, not {len(times):,}")
    levers = tuple(_lever(setup, key, times[-1]) for key in setup.spec.control)
    running, terminal = (
        setup.expressions.get(f"objective.{key}", Expression.parse(0))
        for key in ("running", "terminal")
    )
    for lever in levers:
        if not lever.constant and lever.key in terminal.names:
            raise InputError(
                f"objective.terminal: {lever.key} is a function of time, so its cost belongs in "
                "running; or give it constant = true"
            )
    return Problem(setup.scenario, levers, times, running, terminal)


def _lever(setup: Setup, key: str, stop: float) -> Lever:
    spec, scenario, control = setup.spec, setup.scenario, setup.spec.control[key]
    low, high = control.bounds
    unset = key not in {*setup.given, *scenario.formulas}
    budget = setup.expressions.get(f"control.{key}.budget")
    lever = Lever(
        key, low, high, control.constant, budget, min(max(0.0, low), high) if unset else None
    )
    with about(f"control.{key}"):
        once = [
            *scenario.formulas.values(),
            *(e for s in scenario.schedules.values() for e in chain(*s)),
        ]
        varies = key in setup.model.parameters and key != "order"
        if not (control.constant or varies) or (
            not control.constant and any(key in e.names for e in once)
        ):
            raise InputError(
                f"{key} is used before the run starts, or is no parameter of the field, so it "
                "cannot be a function of time; add constant = true"
            )
        if budget is not None:
            if "t" in budget.names or scenario.sources(
                [*map(scenario.key, budget.names)], spec.control
            ):
                raise InputError("the budget cannot depend on t or on a control")
            least = np.min(scenario.spanned(budget, setup.spans))
            if not _affordable(lever, least, stop):
                raise InputError(
                    f"the budget {least:g} cannot be met: at its lower bound of {low:g}, the "
                    f"control uses {low * stop:g} by time {stop:g}"
                )
    return lever


def _outputs(setup: Setup) -> Outputs:
    model, output = setup.model, setup.spec.output
    if output is None:
        return Outputs(model, model.compartments, ())
    with about("output"):
        require_known("compartment", output.trajectories, model.compartments)
        require_known("summary", output.summaries, summary_names(model), owner="control job")
    return Outputs(
        model, *(tuple(dict.fromkeys(n)) for n in (output.trajectories, output.summaries))
    )


def _variables(problem: Problem, outputs: Outputs, *, ordinary: bool) -> dict[str, Variable]:
    model, path = problem.scenario.model, ("time",)
    results = {
        "objective": Variable("objective"),
        **{name: Variable(f"compartment {name}", path) for name in outputs.trajectories},
        **{name: Variable(summary_names(model)[name]) for name in outputs.summaries},
    }
    pairs = [
        *(
            (variable_name(c.key), Variable(f"optimal {c.key}", () if c.constant else path))
            for c in problem.levers
        ),
        ("optimality_residual", Variable("first-order gain left, over what is at stake")),
        *results.items(),
        *(
            (f"{k}_uncontrolled", Variable(f"{v.description}, uncontrolled", v.dims))
            for k, v in results.items()
        ),
        *(
            (f"{name}_costate", Variable(f"costate of {name}", path))
            for name in model.compartments
            if ordinary
        ),
    ]
    return distinct(pairs)
