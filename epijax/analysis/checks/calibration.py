"""Warnings that a calibration such as `beta = { r0 = "R0" }` may not be what the user meant.

That line of the *spec*, the user's input file, chooses beta in each run so that the model has the
given R0. A *run* is one set of the model's values, and a *scenario* is a named set of changes to
them. There are two pitfalls:

- Beta may depend on whether R0 is taken in the initial population ("start") or once the population
  has settled without infection ("rest"), as it does under vaccination.
- A scenario that lowers R0, say by faster recovery, is undone if beta is calibrated afresh in it.

Both are tested by calibrating a few trial runs before the job starts: those at the lower ends, the
middles and the upper ends of the values that vary.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from epijax.analysis.calibration import R0Calibration, r0_in_state, value_giving_r0
from epijax.analysis.checks.trials import STATES_DIFFER, trial_scenarios, trial_values
from epijax.compile.compiler import compile_kernel
from epijax.dynamics.problem import Problem
from epijax.model.instance import SCENARIO_INDEX, Values
from epijax.model.ranges import Probes
from epijax.numerics.shapes import PerRun

# The fraction by which the calibrated values in two scenarios may differ without a warning.
_SCENARIO_MATTERS = 0.001


class CalibrationTrial(NamedTuple):
    """The calibration of one trial run.

    Attributes:
        r0: The wanted R0.
        value: The parameter's value that gives `r0` in the state that the spec chose, by default
            rest.
        value_at_start: The parameter's value that gives `r0` in the initial population.
    """

    r0: PerRun
    value: PerRun
    value_at_start: PerRun


def warnings_of_calibration(
    problem: Problem, spans: Probes, labels: Sequence[str], changing_r0: Sequence[int]
) -> list[str]:
    """Return warnings if the state at which R0 is taken matters, or calibrating undoes a scenario.

    Args:
        spans: For each value that differs between runs, numbers that span its range.
        labels: The names of the scenarios.
        changing_r0: The positions of the scenarios that set anything which R0 is computed from.
    """
    calibration = problem.calibration
    if not isinstance(calibration, R0Calibration):
        return []
    target = calibration.target
    # Each pitfall is checked only if the spec has not made the choice itself.
    check_state = target.at is None and not calibration.facts.structure.at_rest
    check_scenarios = target.scenario_index is None and len(labels) > 1 and bool(changing_r0)
    if not (check_state or check_scenarios):
        return []
    # Scenarios are compared with the spec's chosen one, or else the first that leaves R0 alone.
    reference = target.scenario_index
    if reference is None:
        reference = min(set(range(len(labels))) - set(changing_r0), default=0)
    others = trial_scenarios([i for i in changing_r0 if check_scenarios and i != reference])

    found: dict[str, str] = {}
    with jax.enable_x64(True):
        for values in trial_values(problem.equations.system, spans):
            first = _run_trial(problem, values, reference, np.full(1, np.nan))
            trials = {reference: first}
            trials |= {index: _run_trial(problem, values, index, first.r0) for index in others}
            for index, trial in trials.items():
                if check_state and _differ(trial.value, trial.value_at_start, STATES_DIFFER):
                    found.setdefault("state", _state_message(target.key, trial))
                if _differ(first.value, trial.value, _SCENARIO_MATTERS):
                    names = labels[index], labels[reference]
                    found.setdefault("scenario", _scenario_message(target.key, *names))
            if len(found) == check_state + check_scenarios:
                break
    return list(found.values())


def calibrate_both_ways(problem: Problem, values: Values, r0: PerRun) -> CalibrationTrial:
    """Return one run's calibration in the spec's chosen state, and in the initial population.

    The wanted R0 is `r0`, or the spec's own where `r0` is NaN.
    """
    calibration = problem.calibration
    assert isinstance(calibration, R0Calibration)
    r0 = jnp.where(jnp.isnan(r0), calibration.wanted_r0(problem, values, 1), r0)

    def value(at: str) -> PerRun:
        return value_giving_r0(
            r0, lambda v: r0_in_state(calibration.system_with(problem, values, v), at)
        )

    return CalibrationTrial(r0, value(calibration.target.at or "rest"), value("start"))


def _run_trial(problem: Problem, values: Values, scenario: int, r0: ArrayLike) -> CalibrationTrial:
    """Return `calibrate_both_ways` for these values in this scenario, compiling it only once."""
    if SCENARIO_INDEX in values:
        values = {**values, SCENARIO_INDEX: np.array([float(scenario)])}
    return jax.device_get(
        compile_kernel(f"{__name__}:calibrate_both_ways", problem, values, r0)(values, r0)
    )


def _differ(first: PerRun, second: PerRun, share: float) -> bool:
    """Return whether two values differ by more than the fraction `share` of the smaller."""
    return bool(abs(first[0] - second[0]) > share * min(abs(first[0]), abs(second[0])))


def _state_message(key: str, trial: CalibrationTrial) -> str:
    """Return the warning that the parameter `key` depends on the state in which R0 is taken."""
    return (
        f"{key}: an R0 of {trial.r0[0]:.4g} needs {key} = {trial.value[0]:.4g} once the "
        f"population has come to rest without infection, but {trial.value_at_start[0]:.4g} in "
        'the population as it starts. The first is used. Add at = "rest" beside r0 to keep it, '
        'or at = "start" for the second.'
    )


def _scenario_message(key: str, label: str, reference: str) -> str:
    """Return the warning that calibrating `key` cancels the effect of the scenario `label`."""
    return (
        f"scenarios.{label}: it changes R0, but {key} is calibrated afresh in each scenario, "
        f'which cancels that. To hold {key} at one value, add scenario = "{reference}" beside r0.'
    )
