"""Warnings of a calibration to R0 that may not be what the user meant.

They come from calibrating a few runs before the job starts: those at the lower ends, the middles
and the upper ends of the values that vary, in each scenario.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from epijax.analysis.calibration import R0Calibration, r0_of, value_giving
from epijax.analysis.checks.trials import STATES_DIFFER, trial_scenarios, trial_values
from epijax.compile.compiler import bind
from epijax.dynamics.problem import Problem
from epijax.model.instance import SCENARIO_INDEX, Values
from epijax.model.ranges import Probes
from epijax.numerics.shapes import PerRun

_SCENARIO_MATTERS = 0.001  # The share by which values in two scenarios may differ unremarked.


class Calibrated(NamedTuple):
    """An R0, and the values of the parameter that give it in the spec's state and at the start."""

    r0: PerRun
    value: PerRun
    value_at_start: PerRun


def warnings_of_calibration(
    problem: Problem, spans: Probes, labels: Sequence[str], changing_r0: Sequence[int]
) -> list[str]:
    """Warn if the state at which R0 is taken matters, or if calibrating undoes a scenario.

    Args:
        spans: Values that span the range of each key that varies.
        labels: The names of the scenarios.
        changing_r0: The positions of those that set anything which R0 is computed from.
    """
    calibration = problem.calibration
    if not isinstance(calibration, R0Calibration):
        return []
    target = calibration.target
    ask_state = target.at is None and not calibration.probed.structure.at_rest
    ask_scenarios = target.scenario_index is None and len(labels) > 1 and bool(changing_r0)
    if not (ask_state or ask_scenarios):
        return []
    reference = target.scenario_index
    if reference is None:
        reference = min(set(range(len(labels))) - set(changing_r0), default=0)
    others = trial_scenarios([i for i in changing_r0 if ask_scenarios and i != reference])

    found: dict[str, str] = {}
    with jax.enable_x64(True):
        for values in trial_values(problem.equations.system, spans):
            first = _calibrate(problem, values, reference, np.full(1, np.nan))
            trials = {reference: first}
            trials |= {index: _calibrate(problem, values, index, first.r0) for index in others}
            for index, trial in trials.items():
                if ask_state and _differ(trial.value, trial.value_at_start, STATES_DIFFER):
                    found.setdefault("state", _of_state(target.key, trial))
                if _differ(first.value, trial.value, _SCENARIO_MATTERS):
                    names = labels[index], labels[reference]
                    found.setdefault("scenario", _of_scenario(target.key, *names))
            if len(found) == ask_state + ask_scenarios:
                break
    return list(found.values())


def calibrated(problem: Problem, values: Values, r0: PerRun) -> Calibrated:
    """The kernel: one run calibrated to `r0`, or to the spec's own R0 if that is NaN."""
    calibration = problem.calibration
    assert isinstance(calibration, R0Calibration)
    r0 = jnp.where(jnp.isnan(r0), calibration.wanted(problem, values, 1), r0)

    def value(at: str) -> PerRun:
        return value_giving(r0, lambda v: r0_of(calibration.system(problem, values, v), at))

    return Calibrated(r0, value(calibration.target.at or "rest"), value("start"))


def _calibrate(problem: Problem, values: Values, scenario: int, r0: ArrayLike) -> Calibrated:
    """Run the kernel `calibrated` on these values, in this scenario."""
    if SCENARIO_INDEX in values:
        values = {**values, SCENARIO_INDEX: np.array([float(scenario)])}
    return jax.device_get(bind(f"{__name__}:calibrated", problem, values, r0)(values, r0))


def _differ(first: PerRun, second: PerRun, share: float) -> bool:
    return bool(abs(first[0] - second[0]) > share * min(abs(first[0]), abs(second[0])))


def _of_state(key: str, trial: Calibrated) -> str:
    return (
        f"{key}: an R0 of {trial.r0[0]:.4g} needs {key} = {trial.value[0]:.4g} once the "
        f"population has come to rest without infection, but {trial.value_at_start[0]:.4g} in "
        'the population as it starts. The first is used. Add at = "rest" beside r0 to keep it, '
        'or at = "start" for the second.'
    )


def _of_scenario(key: str, label: str, reference: str) -> str:
    return (
        f"scenarios.{label}: it changes R0, but {key} is calibrated afresh in each scenario, "
        f'which cancels that. To hold {key} at one value, add scenario = "{reference}" beside r0.'
    )
