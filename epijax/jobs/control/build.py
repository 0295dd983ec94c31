"""From a spec's [control] and [objective] to the problem that they pose."""

import math
from dataclasses import replace

import numpy as np

from epijax.errors import InputError, about
from epijax.jobs.control.constraints import Constraints
from epijax.jobs.control.limits import limits_of, require_constant_controls
from epijax.jobs.control.problem import ControlProblem, ControlVariable
from epijax.jobs.preparation import Prepared
from epijax.model import ranges
from epijax.model.instance import name_of
from epijax.model.roles import Role
from epijax.numerics.linalg import SMALL
from epijax.spec.resolve.setup import Setup

MAX_POINTS = 10_001
MAX_UNKNOWNS = 1_000_000
MAX_CONSTRAINTS = 1_000_000
_WINDOWS = 24


def refinement(setup: Setup) -> int:
    """Into how many parts the saved times cut each interval, for the costates and the limits."""
    assert setup.spec.objective is not None
    intervals, small = len(setup.times(needed_for="control")) - 1, setup.system.size <= SMALL
    if setup.spec.objective.subject_to:  # At the knots alone, a zigzag could hide an excess.
        return max(2, -(-(400 if small and not setup.memory else 200) // intervals))
    return 1 if setup.memory else -(-(1000 if small else 200) // intervals)


def pose(prepared: Prepared) -> ControlProblem:
    setup = prepared.setup
    knots, strata = setup.times(needed_for="control"), setup.system.strata
    if len(knots) > MAX_POINTS:
        raise InputError(f"time.points: control takes at most {MAX_POINTS:,}, not {len(knots):,}")
    if abs(knots[-1] / knots[1] - (len(knots) - 1)) > 1e-6:
        raise InputError(
            f"time.step: control needs evenly spaced times, and {knots[1]:g} does not divide the "
            f"stop of {knots[-1]:g}; change either, or give points"
        )
    costs = []
    for place in ("objective.running", "objective.terminal"):
        with about(place):
            costs.append(setup.formulas[place].exactly((), strata, "a cost"))
    problem, (running, terminal) = prepared.problem.reading(costs)
    with about("objective.terminal"):
        require_constant_controls(prepared, terminal, "cost belongs in running")
    problem, limits = limits_of(prepared, problem)
    controls = []
    for key, table in setup.spec.control.items():
        with about(f"control.{key}"):
            _check(setup, key, knots[-1])
        (low, high), shape = table.bounds, setup.instance.shape(key)
        if key not in {*setup.given, *setup.instance.formulas}:
            nearest_zero = np.full((*shape, 1), min(max(0.0, low), high))
            problem = replace(problem, fixed=problem.fixed | {key: nearest_zero})
        if budget := setup.formulas.get(f"control.{key}.budget"):
            problem, (budget,) = problem.reading([budget])
        controls.append(ControlVariable(key, low, high, table.constant, shape, budget))
    sides = [side.quantity for limit in limits for side in limit.sides]
    moves_jumps = prepared.keys_moving_jumps(problem, [running, terminal, *sides])
    if moves_jumps and all(control.constant for control in controls):
        # A limit then binds on corners that move, which fall between any fixed times.
        limits = tuple(replace(limit, windows=_WINDOWS * limit.always) for limit in limits)
    shapes = tuple(strata.shape(limit.value.axes) for limit in limits)
    points = (len(knots) - 1) * refinement(setup) + 1
    if (size := points * sum(map(math.prod, shapes))) > MAX_CONSTRAINTS:
        raise InputError(
            f"objective: the limits hold {size:,} values; the most is {MAX_CONSTRAINTS:,}. Use "
            "fewer time.points, or limit a sum."
        )
    constraints = Constraints(limits, shapes, points) if limits else None
    control = ControlProblem(problem, tuple(controls), knots, running, terminal, constraints)
    if (size := control.size) > MAX_UNKNOWNS:
        raise InputError(
            f"control: there are {size:,} values to choose; the limit is {MAX_UNKNOWNS:,}. Use "
            "fewer time.points or labels."
        )
    return control


def _check(setup: Setup, key: str, stop: float) -> None:
    instance, control = setup.instance, setup.spec.control[key]
    if not control.constant and (key == "order" or key != name_of(key)):
        raise InputError(
            f"{key} is used before the run starts, so it cannot be a function of time; add "
            "constant = true"
        )
    if budget := setup.formulas.get(f"control.{key}.budget"):
        if Role.CONTROL in instance.roles.of(budget.names):
            raise InputError("the budget cannot depend on a control")
        least, low = np.min(ranges.spanned(instance, budget, setup.spans)), control.bounds[0]
        used = low * stop * np.prod(instance.shape(key))
        if not least >= used - 1e-12 * abs(used):
            raise InputError(
                f"the budget {least:g} cannot be met: at its lower bound of {low:g}, the "
                f"control uses {used:g} by time {stop:g}"
            )
