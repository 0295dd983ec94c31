"""Calls the check of a solution by Pontryagin's conditions, whose kernel is `pontryagin.py`.

The *costates* are the derivatives of the cost still to come with respect to the compartments. The
kernel (a compiled function of a block of runs) integrates them backwards along a solution, and
measures from them how far the control is from optimal. This file is apart from the kernel so that a
job that finds it in the cache need not import diffrax.
"""

from collections import defaultdict
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from epijax.compile import widths
from epijax.compile.batcher import Batcher, BatcherStage, Kernel
from epijax.compile.compiler import QUICK_TO_COMPILE
from epijax.engine.job import Arrays, Runs
from epijax.jobs.control.descents import with_settings
from epijax.jobs.control.lagrangian import LimitedCandidates
from epijax.jobs.control.multistart import Candidates
from epijax.jobs.control.problem import ControlProblem
from epijax.model.system import MAX_DENSE
from epijax.numerics.linalg import SMALL_STATE
from epijax.pytree import pytree, static
from epijax.status import Status

_KERNEL = "epijax.jobs.control.pontryagin:run"


@pytree
class CostateProblem:
    """What all runs of the kernel share.

    Attributes:
        times: Where the state was saved. They include the controls' knots, and may be finer.
        implicit: Whether to use the solver for stiff equations.
    """

    control: ControlProblem
    times: np.ndarray
    implicit: bool = static()


class CostateInputs(NamedTuple):
    """The solution that is checked, for each run. Any limits' multipliers are passed beside it.

    Attributes:
        x: The controls, as shares of their bounds.
        gradient: The search's last gradient, which is used for constant controls only.
        scale: The size of the objective, by which the residual is divided.
        path: The state, by (time, row of the state).
    """

    x: Any
    gradient: Any
    scale: Any
    path: Any


@dataclass(frozen=True)
class PontryaginCheck:
    """Gives the costates and the `optimality_residual` of converged solutions."""

    batcher: Batcher
    control: ControlProblem
    times: np.ndarray

    @classmethod
    def for_problem(cls, control: ControlProblem, times: np.ndarray, like: BatcherStage) -> Self:
        """Return the check for states saved at `times`, with blocks sized `like` the search's.

        An explicit solver is tried first. Runs on which it gives up go to an implicit one.
        """
        rows = control.problem.equations.system.size
        # This solves once where a search solves hundreds of times, so optimising seldom pays.
        tuning = QUICK_TO_COMPILE if rows <= SMALL_STATE else ()
        explicit = Kernel(_KERNEL, CostateProblem(control, times, implicit=False), tuning)
        stages = [replace(like, kernel=explicit)]
        if rows <= MAX_DENSE:
            implicit = Kernel(_KERNEL, CostateProblem(control, times, implicit=True))
            width = widths.width_with_jacobians(like.width, rows=rows)
            stages.append(replace(like, kernel=implicit, takes=(Status.MAX_STEPS,), width=width))
        return cls(Batcher(stages), control, times)

    def compiling(self, runs: Runs) -> AbstractContextManager[None]:
        """Return a context in which this kernel compiles on a second core, beside the search's."""
        control, rows = self.control, self.control.problem.equations.system.size
        point, path = np.zeros((1, control.size)), np.zeros((1, len(self.times), rows))
        settings = CostateInputs(point, point, np.zeros(1), path)._asdict()
        if constraints := control.constraints:
            peak_times: Arrays = defaultdict(lambda: np.zeros(1))
            multipliers = np.zeros((1, constraints.count))
            settings |= constraints.at_saved_times(multipliers, peak_times, self.times[1])
        return self.batcher.compiling_in_background(
            with_settings(runs.take(np.zeros(1, int)), settings)
        )

    def __call__(self, runs: Runs, best: Candidates, outputs: Arrays) -> tuple[np.ndarray, Arrays]:
        """Return each run's status, and its costates and residual by variable name.

        `outputs` are those of a solve under the `best` controls.
        """
        system, constraints = self.control.problem.equations.system, self.control.constraints
        paths = [outputs[name].reshape(runs.count, len(self.times), -1) for name in system.rows]
        path = np.concatenate(paths, axis=2)
        settings = CostateInputs(best.x, best.gradient, best.scale, path)._asdict()
        if constraints:
            assert isinstance(best, LimitedCandidates)
            settings |= constraints.at_saved_times(best.multipliers, outputs, self.times[1])
        found = self.batcher(with_settings(runs, settings))

        shape = (runs.count, len(self.control.knots))
        results = {
            f"{name}_costate": found["costates"][:, :, place].reshape(*shape, *system.shape(name))
            for name, place in system.rows.items()
        }
        # The kernel measures the gain alone, so add the multipliers' part of the search's gap.
        residual = found["residual"] + best.gap - best.gain / best.scale
        residual = np.maximum(np.where(np.isnan(residual), best.gap, residual), 0)
        return found["status"], results | {"optimality_residual": residual}
