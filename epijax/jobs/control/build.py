"""Builds the `ControlProblem` that a spec's [control] and [objective] tables describe.

The *spec* is the user's description of the model and the task; `Setup` and `PreparedSpec` hold it
in resolved form. A *limit* is an inequality of its `subject_to` or `finally`, such as `I <=
capacity`. A *label* is one member of a stratum, such as an age group. The *knots* are the times of
the spec's [time], between which a control is linear. The state is saved on a finer grid, the *saved
times*, for enforcing the limits and computing the costates.

`job.py` calls `build_control_problem` once, before anything is solved.
"""

import math
from dataclasses import replace

import numpy as np

from epijax.dynamics.problem import Problem
from epijax.errors import InputError, about
from epijax.jobs.control.constraints import Constraints
from epijax.jobs.control.limits import Limit, parse_limits, require_constant_controls
from epijax.jobs.control.problem import ControlProblem, ControlVariable
from epijax.jobs.preparation import PreparedSpec
from epijax.model import ranges
from epijax.model.instance import name_of
from epijax.model.roles import Role
from epijax.numerics.linalg import SMALL_STATE
from epijax.spec.resolve.setup import Setup

MAX_KNOTS = 10_001
MAX_UNKNOWNS = 1_000_000  # The values of all controls together.
MAX_CONSTRAINTS = 1_000_000  # Saved times x labels, summed over the limits.
_WINDOWS = 24  # Windows of time, if a limit is enforced on its maximum in each (`windows.py`).


def times_per_interval(setup: Setup) -> int:
    """Return the number of steps of the saved times in each interval between two knots.

    Limits and costates need some hundreds of saved times in all, and a small model can afford more.
    With 101 knots and a target of 400 saved times, the result is 4. A model with Caputo memory
    (fractional derivatives) has no costates.
    """
    assert setup.spec.objective is not None
    intervals, small = len(setup.times(needed_for="control")) - 1, setup.system.size <= SMALL_STATE
    if setup.spec.objective.subject_to:
        wanted = 400 if small and not setup.memory else 200
        return max(2, math.ceil(wanted / intervals))  # At the knots alone, a zigzag could hide.
    return 1 if setup.memory else math.ceil((1000 if small else 200) / intervals)


def build_control_problem(prepared: PreparedSpec) -> ControlProblem:
    """Return the problem that the spec poses, or raise `InputError`."""
    setup = prepared.setup
    knots, costs = _knots(setup), []
    for place in ("objective.running", "objective.terminal"):
        with about(place):
            costs.append(setup.formulas[place].requiring_axes((), setup.system.strata, "a cost"))
    problem, (running, terminal) = prepared.problem.with_numbers_of(costs)
    with about("objective.terminal"):
        require_constant_controls(prepared, terminal, "cost belongs in running")
    problem, limits = parse_limits(prepared, problem)
    problem, controls = _controls(setup, problem, knots[-1])

    sides = [side.quantity for limit in limits for side in limit.side_outputs]
    moves_jumps = prepared.keys_moving_jumps(problem, [running, terminal, *sides])
    if moves_jumps and all(control.constant for control in controls):
        # A control such as a lockdown's start moves a sharp peak, which fixed times would miss.
        limits = tuple(replace(limit, windows=_WINDOWS * limit.always) for limit in limits)
    constraints = _constraints(setup, limits, len(knots)) if limits else None
    control = ControlProblem(problem, controls, knots, running, terminal, constraints)
    if control.size > MAX_UNKNOWNS:
        raise InputError(
            f"control: there are {control.size:,} values to choose; the limit is "
            f"{MAX_UNKNOWNS:,}. Use fewer time.points or labels."
        )
    return control


def _knots(setup: Setup) -> np.ndarray:
    """Return the spec's times, which must be evenly spaced and not too many."""
    knots = setup.times(needed_for="control")
    if len(knots) > MAX_KNOTS:
        raise InputError(f"time.points: control takes at most {MAX_KNOTS:,}, not {len(knots):,}")
    if abs(knots[-1] / knots[1] - (len(knots) - 1)) > 1e-6:
        raise InputError(
            f"time.step: control needs evenly spaced times, and {knots[1]:g} does not divide the "
            f"stop of {knots[-1]:g}; change either, or give points"
        )
    return knots


def _controls(
    setup: Setup, problem: Problem, stop: float
) -> tuple[Problem, tuple[ControlVariable, ...]]:
    """Return `problem` (the model and its values) extended for the controls, and the controls.

    Two things are added to its fixed values. The literal numbers in the budgets are added, so that
    editing them does not recompile. A control that the spec gives no value gets the one nearest 0
    within its bounds, for the solve without control.
    """
    controls = []
    for key, table in setup.spec.control.items():
        with about(f"control.{key}"):
            _require_controllable(setup, key, stop)
        (low, high), shape = table.bounds, setup.instance.shape(key)
        if key not in {*setup.given, *setup.instance.formulas}:
            nearest_zero = np.full((*shape, 1), min(max(0.0, low), high))
            problem = replace(problem, fixed=problem.fixed | {key: nearest_zero})
        if budget := setup.formulas.get(f"control.{key}.budget"):
            problem, (budget,) = problem.with_numbers_of([budget])
        controls.append(ControlVariable(key, low, high, table.constant, shape, budget))
    return problem, tuple(controls)


def _constraints(setup: Setup, limits: tuple[Limit, ...], knots: int) -> Constraints:
    """Return the limits' layout as one vector, or raise `InputError` if it would be too long.

    `knots` is the number of knots.
    """
    shapes = tuple(setup.system.strata.shape(limit.value.axes) for limit in limits)
    points = (knots - 1) * times_per_interval(setup) + 1
    size = points * sum(map(math.prod, shapes))
    if size > MAX_CONSTRAINTS:
        raise InputError(
            f"objective: the limits hold {size:,} values; the most is {MAX_CONSTRAINTS:,}. Use "
            "fewer time.points, or limit a sum."
        )
    return Constraints(limits, shapes, points)


def _require_controllable(setup: Setup, key: str, stop: float) -> None:
    """Raise `InputError` if the spec's control named `key` is impossible.

    An initial value or the fractional `order` is read only at t = 0, so a control of it must be
    constant. A budget must not read a control, and must cover what the control's lower bound uses.
    """
    instance, control = setup.instance, setup.spec.control[key]
    is_initial_value = key != name_of(key)
    if not control.constant and (key == "order" or is_initial_value):
        raise InputError(
            f"{key} is used before the run starts, so it cannot be a function of time; add "
            "constant = true"
        )
    if budget := setup.formulas.get(f"control.{key}.budget"):
        if Role.CONTROL in instance.roles.of_names(budget.names):
            raise InputError("the budget cannot depend on a control")
        least_budget, low = (
            np.min(ranges.values_over_probes(instance, budget, setup.spans)),
            control.bounds[0],
        )
        used = low * stop * np.prod(instance.shape(key))
        if not least_budget >= used - 1e-12 * abs(used):
            raise InputError(
                f"the budget {least_budget:g} cannot be met: at its lower bound of {low:g}, the "
                f"control uses {used:g} by time {stop:g}"
            )
