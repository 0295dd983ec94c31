"""The control kernel: the compiled function that minimises the objective for a block of runs.

A *run* is one set of the model's values, with one starting point. A *block* is `width` runs that
are solved at once, on the last axis of its arrays. The minimisers of `epijax.optimise` have the
runs on axis 0, hence the transposes. A *point* `x` holds all the controls' values, each scaled to
[0, 1] between its bounds. A *limit* is an inequality on the solution, such as `I <= capacity`, and
adds a penalty to the objective.

`descents.py` calls `run` and describes its records: `Descent` (the problem, shared by all runs),
`DescentSettings` (each run's start and options) and `DescentResults`.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from epijax.engine.design.design import variable_name
from epijax.jobs.control.constraints import Columns
from epijax.jobs.control.descents import Descent, DescentResults, DescentSettings, separate_settings
from epijax.jobs.control.problem import RUNNING, TERMINAL, ControlProblem, StartKind
from epijax.model.instance import Values
from epijax.numerics.shapes import Mask, PerRun, Results, Scalar
from epijax.optimise.descend import Evaluated, Points, descend
from epijax.optimise.feasible import Feasible
from epijax.optimise.gap import GapTest
from epijax.optimise.lbfgs import ProjectedLbfgs
from epijax.optimise.optax_search import OptaxSearch
from epijax.solve.integrate import integrate
from epijax.status import Status

# Under limits, the kernel returns once no more than this fraction of a block's L-BFGS descents is
# unfinished, and the caller resumes those. An optax search cannot resume: it would lose its state.
_STRAGGLERS = 0.5


class _Measured(NamedTuple):
    """The by-products of one solve, beside the penalised value that is minimised.

    Attributes:
        objective: The objective without the penalty.
        excess: The relative violation of each constraint of the limits; None without limits.
        multipliers: The next estimate of each constraint's Lagrange multiplier, or None.
        outputs: Trajectories, summaries and the controls in their own units, by name.
    """

    objective: PerRun
    excess: Columns | None
    multipliers: Columns | None
    outputs: Results


def run(descent: Descent, values: Values, active: Mask) -> Results:
    """Minimise from each `active` run's start, and return the `DescentResults` as a dict.

    `values` holds both the model's values and the `DescentSettings`.
    """
    control, width = descent.control, len(active)
    given, values = separate_settings(values)
    settings, values = DescentSettings(**given), control.calibrated(values, width)
    feasible, affordable = feasible_set(control, values, width)

    uncontrolled = zip(control.controls, control.uncontrolled(values, width), strict=True)
    near_uncontrolled = jnp.hstack([variable.shares(curve) for variable, curve in uncontrolled])
    x = jnp.where(settings.start[:, None] == int(StartKind.GIVEN), settings.x.T, near_uncontrolled)
    x = jax.vmap(Feasible.project)(feasible, x)[0]

    test = GapTest(feasible, settings.value_range.T, settings.tolerance)
    evaluate = partial(_evaluate, descent, settings, values, feasible)
    wanted, max_evaluations = active & affordable, settings.evaluations.max()
    if descent.optimiser is None:
        lbfgs = jax.vmap(ProjectedLbfgs.start)(
            test, x, settings.value_to_beat, settings.step_sizes.T
        )
        stragglers = _STRAGGLERS if control.constraints else 0.0
        lbfgs, last = descend(evaluate, lbfgs, wanted, max_evaluations, stragglers)
        best, evaluations, done = lbfgs.best, lbfgs.evaluations, lbfgs.done
        x, step_sizes = jax.vmap(lambda search: search.solution)(lbfgs), lbfgs.step_sizes.T
        status = best.status
    else:
        searches = jax.vmap(partial(OptaxSearch.for_control, descent.optimiser))(test, x)
        searches, last = descend(evaluate, searches, wanted, max_evaluations)
        best, evaluations, done = searches.best, searches.evaluations, searches.done
        x, step_sizes = best.x, settings.step_sizes
        # If an unconverged search met a trial too stiff for this ODE solver, report that failure,
        # so that the run is tried again with the next solver.
        stopped_short = (best.status == int(Status.OK)) & ~searches.converged
        status = jnp.where(stopped_short, searches.solver_failure, best.status)

    usable = jax.vmap(lambda point: point.usable)(best)
    return DescentResults(
        status=jnp.where(affordable, status, int(Status.INVALID)),
        x=x.T,
        evaluated_x=best.x.T,
        value=jnp.where(usable, best.value, jnp.nan),
        gradient=best.gradient.T,
        gain=jnp.where(usable, jax.vmap(GapTest.remaining_gain)(test, best), jnp.nan),
        scale=jax.vmap(GapTest.scale)(test, best),
        step_sizes=step_sizes,
        evaluations=evaluations,
        done=done,
        **last._asdict(),
    ).flattened()


def feasible_set(control: ControlProblem, values: Values, width: int) -> tuple[Feasible, Mask]:
    """Return the runs' bounds and budgets (runs on axis 0), and which runs can meet them."""
    caps = control.caps(values, width)
    capped = tuple(variable.budget is not None for variable in control.controls)
    return Feasible(jnp.clip(caps, 0, 1), control.shapes, capped), (caps >= -1e-12).all(axis=1)


def _evaluate(
    descent: Descent,
    settings: DescentSettings,
    values: Values,
    feasible: Feasible,
    x: Points,
    active: Mask,
) -> tuple[Evaluated, _Measured]:
    """Return the penalised objective at each point `x`, and its gradient if any run needs it."""

    def total(x: Points) -> tuple[Scalar, tuple[Evaluated, _Measured]]:
        """Return the sum of the runs' values, to differentiate, and the solve's results."""
        # The runs are independent, so the gradient of their sum holds each one's gradient.
        point, measured = _solve(descent, settings, values, feasible, x, active)
        return point.value.sum(), lax.stop_gradient((point, measured))

    traced: tuple[Any, ...] = jax.vjp(total, x, has_aux=True)
    _, pull_back, (point, measured) = traced
    gradient = lax.cond(settings.needs_gradient.any(), lambda: pull_back(1.0)[0], lambda: 0 * x)
    return point._replace(gradient=gradient), measured


def _solve(
    descent: Descent,
    settings: DescentSettings,
    values: Values,
    feasible: Feasible,
    x: Points,
    active: Mask,
) -> tuple[Evaluated, _Measured]:
    """Solve the model under the controls `x`, and return the penalised objective and by-products.

    The `gradient` of the result is only a placeholder, which `_evaluate` fills in.
    """
    control, constraints = descent.control, descent.control.constraints
    is_uncontrolled = settings.start == int(StartKind.UNCONTROLLED)
    pairs = zip(
        control.uncontrolled(values, len(active)), control.curves(feasible.by_group(x)), strict=True
    )
    curves = [jnp.where(is_uncontrolled, fixed, chosen) for fixed, chosen in pairs]
    has_windows = constraints and constraints.windows
    block = control.block(values, curves, settings.window_shifts if has_windows else None)

    limits_read_paths = any(limit.always and not limit.windows for limit in control.limits)
    request = replace(descent.outputs.request("reverse"), differentiate_paths=limits_read_paths)
    outcome = integrate(descent.method, block, descent.times, request, active)
    outputs = descent.outputs.read(block, descent.times[-1], outcome)

    objective = outputs.pop(RUNNING) + outputs.pop(TERMINAL)
    value, magnitude, excess, multipliers = objective, abs(objective), None, None
    if constraints:
        excess = constraints.excess(outputs)
        multipliers, penalty = constraints.penalty(
            excess + settings.margins, settings.multipliers, settings.penalty
        )
        value += penalty
        magnitude += multipliers.sum(axis=0)
    for variable, curve in zip(control.controls, curves, strict=True):
        outputs[variable_name(variable.key)] = curve[0] if variable.constant else curve
    point = Evaluated(x, value, x, descent.method.rtol * magnitude, outcome.status)
    return point, _Measured(objective, excess, multipliers, outputs)
