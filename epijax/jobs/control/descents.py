"""The inputs and results of the compiled minimiser for control (`kernel.py`), and its caller.

That minimiser is the *kernel*. It works on a *block* of *runs* at once, where a run is one set of
the model's values. A *descent* is one minimisation from one start, for one run. A descent that is
allowed a single evaluation only evaluates its start. So one compiled program serves for the
descents, for the *guesses* (constant controls that are tried first) and for the final check.

A *point* `x` holds all the controls' values, each scaled to [0, 1] between its bounds. A *limit*
such as `I <= capacity` is enforced by scalar *constraints*, one for each time and stratum, through
an augmented Lagrangian. This file is apart from the kernel so that a job whose compiled kernel is
cached need not import `kernel.py`.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epijax.compile.batcher import Batcher
from epijax.engine.job import Arrays, Runs
from epijax.jobs.control.problem import ControlProblem, StartKind
from epijax.optimise.optimiser import Optimiser
from epijax.pytree import pytree, static
from epijax.solve.methods import Method
from epijax.solve.outputs import Outputs

SETTING = "control."  # Marks the job's own inputs among the model's values.
OUTPUT = "output "  # Marks the outputs of the last evaluation among the kernel's results.

_POINTS = ("x", "evaluated_x", "gradient")  # The results that are as long as a point.


@pytree
class Descent:
    """What all runs of the kernel share.

    Attributes:
        control: The problem to solve.
        method: The ODE solver and its tolerances.
        times: Where trajectories are saved. NaNs among them mean that none are wanted.
        optimiser: The optax optimiser that the user chooses, or None for projected L-BFGS.
        outputs: What each solve measures.
    """

    control: ControlProblem
    method: Method
    times: np.ndarray
    optimiser: Optimiser | None
    outputs: Outputs = static()


class DescentSettings(NamedTuple):
    """The kernel's inputs for each run. By default it only evaluates `x`.

    In NumPy, each field is an array with the runs on axis 0, or one value for all runs. In the
    kernel the runs are on the last axis. Runs are sorted into blocks by these fields, so reordering
    the fields can change the rounding of results.

    Attributes:
        evaluations: The most evaluations of the objective that a descent may make.
        value_range: The least and greatest objective among the guesses, which set the scale of the
            test of convergence.
        step_sizes: L-BFGS's step size for each control, from an earlier descent; 0 if there was
            none.
        margins: For each constraint, how far inside its limit to stay.
        multipliers: The Lagrange multiplier of each constraint.
        penalty: The weight of the augmented Lagrangian's penalty.
        value_to_beat: L-BFGS goes on past `tolerance` only while its value is below this.
        window_shifts: If limits are enforced on their maxima in windows of time, how far each
            window's start is from that of an even split (see `windows.py`).
        needs_gradient: If false for all runs of a block, the reverse pass is skipped.
        start: A `StartKind`, which says whether `x` is used.
        tolerance: The largest `gain / scale` (see `DescentResults`) that counts as converged.
        x: The point to start from.
    """

    evaluations: Any = 1
    value_range: Any = 0.0
    step_sizes: Any = 0.0
    margins: Any = 0.0
    multipliers: Any = 0.0
    penalty: Any = 1.0
    value_to_beat: Any = np.inf
    window_shifts: Any = 0.0
    needs_gradient: Any = True
    start: Any = StartKind.GIVEN
    tolerance: Any = 0.0
    x: Any = 0.0


class DescentResults(NamedTuple):
    """The kernel's results for each run. On the host they are floats, and NaN if the solve failed.

    Attributes:
        status: How the solves went. OK says nothing about convergence.
        x: The solution: `evaluated_x`, with values that are just short of a bound put on it.
        evaluated_x: The best point evaluated. `value`, `gradient`, `gain` and `scale` refer to it.
        value: The objective, with any penalty. NaN if it or its gradient is not finite.
        gradient: The gradient of `value` with respect to the point.
        gain: The most that a feasible move would lower `value`, to first order.
        scale: The size of the objective, against which `gain` is measured.
        step_sizes: L-BFGS's final step size for each control.
        evaluations: How many evaluations were made.
        done: 1 if the descent ended by itself, and 0 if it was cut short.
        objective: The objective without the penalty. This field and those below refer to the last
            point evaluated, which need not be the best.
        excess: How far each constraint is exceeded, relative to its bound.
        multipliers: The next estimate of each constraint's multiplier.
        outputs: Trajectories, summaries and the controls in their own units, by name.
    """

    status: Any
    x: Any
    evaluated_x: Any
    value: Any
    gradient: Any
    gain: Any
    scale: Any
    step_sizes: Any
    evaluations: Any
    done: Any
    objective: Any
    excess: Any
    multipliers: Any
    outputs: dict[str, Any]

    def flattened(self) -> dict[str, Any]:
        """Return the results as one dict, as a kernel must, without the fields that are None."""
        fields = {name: array for name, array in self._asdict().items() if array is not None}
        outputs = fields.pop("outputs")
        return fields | {OUTPUT + name: array for name, array in outputs.items()}


@dataclass(frozen=True)
class DescentRunner:
    """Calls the kernel on any number of runs, through a `Batcher`, which cuts them into blocks."""

    batcher: Batcher
    control: ControlProblem

    def __call__(
        self,
        runs: Runs,
        settings: DescentSettings,
        *,
        outputs: Collection[str] | None = (),
        points: bool = True,
    ) -> DescentResults:
        """Return the results of one descent for each run.

        Args:
            outputs: The names of the outputs to keep, or None for all.
            points: Whether to keep `x`, `evaluated_x` and `gradient`, which can be large. Fields
                that are not kept are None, as are `excess` and `multipliers` if there are no
                limits.
        """
        inputs = {
            name: np.broadcast_to(np.asarray(value, float), (runs.count, *shape))
            for name, value in settings._asdict().items()
            if (shape := self._shape_of(name)) != (0,)
        }
        fields = [name for name in DescentResults._fields if name != "outputs"]
        unwanted = [] if points else [*_POINTS]
        unwanted += [] if self.control.constraints else ["excess", "multipliers"]
        kept = [name for name in fields if name not in unwanted]
        keep = None if outputs is None else [*kept, *(OUTPUT + name for name in outputs)]
        found = self.batcher(with_settings(runs, inputs), keep)
        named = {k.removeprefix(OUTPUT): v for k, v in found.items() if k.startswith(OUTPUT)}
        return DescentResults(**{name: found.get(name) for name in fields}, outputs=named)

    def _shape_of(self, setting: str) -> tuple[int, ...]:
        """Return the shape of one run's `setting`, which is (0,) if this problem has none."""
        constraints = self.control.constraints
        count, windows = (constraints.count, constraints.windows) if constraints else (0, 0)
        lengths = {
            "x": self.control.size,
            "value_range": 2,
            "step_sizes": len(self.control.controls),
            "margins": count,
            "multipliers": count,
            "window_shifts": windows,
        }
        return (lengths[setting],) if setting in lengths else ()


def with_settings(runs: Runs, settings: Arrays) -> Runs:
    """Return `runs` with a kernel's `settings` among their values, under names no model has."""
    marked = {SETTING + name: array for name, array in settings.items()}
    return Runs(runs.count, {**runs.values, **marked})


def separate_settings(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings that `with_settings` put among a kernel's `values`, and the rest."""
    settings = {k.removeprefix(SETTING): v for k, v in values.items() if k.startswith(SETTING)}
    return settings, {key: value for key, value in values.items() if not key.startswith(SETTING)}
