"""Warnings of a calibration to R0 that may not be what the user meant.

They come from calibrating a few runs before the job starts: those at the lower ends, the middles
and the upper ends of the values that vary, in each scenario.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax.analysis.calibration import FromR0, r0_of, value_giving
from epijax.kernels.compiler import bind
from epijax.model.conditions import Probes
from epijax.model.scenario import VARIANT, Values, name_of
from epijax.solve.problem import Problem
from epijax.solve.shapes import PerRun

_STATES_DIFFER = 0.01  # The share by which values at the start and at rest may differ unremarked.
_SCENARIO_MATTERS = 0.001  # Likewise, values in two scenarios.
_MOST_SCENARIOS = 64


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
    if not isinstance(calibration, FromR0):
        return []
    target = calibration.target
    ask_state = target.at is None and not calibration.probed.structure.at_rest
    ask_scenarios = target.variant is None and len(labels) > 1 and bool(changing_r0)
    if not (ask_state or ask_scenarios):
        return []
    reference = target.variant
    if reference is None:
        reference = min(set(range(len(labels))) - set(changing_r0), default=0)
    others = [index for index in changing_r0 if ask_scenarios and index != reference]
    others = others[:: 1 + len(others) // _MOST_SCENARIOS]

    found: dict[str, str] = {}
    with jax.enable_x64(True):
        for calibrate in _trial_runs(problem, spans):
            first = calibrate(reference, np.nan)
            trials = {reference: first} | {index: calibrate(index, first.r0) for index in others}
            for index, trial in trials.items():
                if ask_state and _differ(trial.value, trial.value_at_start, _STATES_DIFFER):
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
    assert isinstance(calibration, FromR0)
    r0 = jnp.where(jnp.isnan(r0), calibration.wanted(problem, values, 1), r0)

    def value(at: str) -> PerRun:
        return value_giving(r0, lambda v: r0_of(calibration.system(problem, values, v), at))

    return Calibrated(r0, value(calibration.target.at or "rest"), value("start"))


def _trial_runs(problem: Problem, spans: Probes) -> Iterator[Callable[..., Calibrated]]:
    """For each trial run, a function that calibrates it in a given scenario to a given R0."""
    system = problem.equations.system
    varies = any(key != VARIANT for key in spans)
    for share in (0.5, 0, 1) if varies else (0.5,):
        values = {
            key: np.full((*system.shape(name_of(key)), 1), span.min() + share * np.ptp(span))
            for key, span in spans.items()
        }

        def calibrate(scenario: int, r0: float, values: Mapping = values) -> Calibrated:
            chosen = {VARIANT: np.array([float(scenario)])} if VARIANT in values else {}
            arguments = {**values, **chosen}, np.full(1, r0, float)
            return jax.device_get(bind(f"{__name__}:calibrated", problem, *arguments)(*arguments))

        yield calibrate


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
