"""Checks solutions of a control problem against Pontryagin's conditions, by calling a kernel.

The *costates* are the derivatives of the cost still to come with respect to the compartments. The
*kernel*, `pontryagin.py`, is a compiled function of a *block* of *runs* (several sets of the
model's values, solved at once). It integrates the costates backwards along each run's solution, and
computes from them the *residual*: how much a change of the controls could still lower the
objective, to first order and relative to the objective's size.

This file is apart from the kernel so that a job whose compiled kernel is cached need not import
diffrax.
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
        control: The control problem that was solved.
        times: Where the state was saved. They include the knots between which a control is linear,
            and may be finer.
        implicit: Whether to use the solver for stiff equations.
    """

    control: ControlProblem
    times: np.ndarray
    implicit: bool = static()


class CostateInputs(NamedTuple):
    """The solution to check. The multipliers of any constraints are passed beside this record.

    Each field has an axis of runs as well: the first in NumPy, and the last in the kernel.

    Attributes:
        x: All the controls' values as one vector, scaled to [0, 1] between their bounds.
        gradient: The optimiser's gradient at `x`, which is used for constant controls only.
        scale: The size of the objective, by which the residual is divided.
        path: The state, of shape (saved times, size of the state).
    """

    x: Any
    gradient: Any
    scale: Any
    path: Any


@dataclass(frozen=True)
class PontryaginCheck:
    """A callable that computes the costates and the `optimality_residual` of converged solutions.

    Attributes:
        batcher: Cuts any number of runs into blocks, and calls the kernel on each.
        control: The control problem that was solved.
        times: The evenly spaced times at which the state was saved.
    """

    batcher: Batcher
    control: ControlProblem
    times: np.ndarray

    @classmethod
    def for_problem(cls, control: ControlProblem, times: np.ndarray, like: BatcherStage) -> Self:
        """Return the check for states saved at `times`.

        `like` is a stage of the optimiser's own batcher, whose block size is copied. An explicit
        solver is tried first. Runs on which it gives up go to an implicit solver, unless the model
        is too large for a dense Jacobian.
        """
        rows = control.problem.equations.system.size
        # The check solves once, not hundreds of times, so XLA's optimisations seldom pay.
        tuning = QUICK_TO_COMPILE if rows <= SMALL_STATE else ()
        explicit = Kernel(_KERNEL, CostateProblem(control, times, implicit=False), tuning)
        stages = [replace(like, kernel=explicit)]
        if rows <= MAX_DENSE:
            implicit = Kernel(_KERNEL, CostateProblem(control, times, implicit=True))
            width = widths.width_with_jacobians(like.width, rows=rows)
            stages.append(replace(like, kernel=implicit, takes=(Status.MAX_STEPS,), width=width))
        return cls(Batcher(stages), control, times)

    def compiling(self, runs: Runs) -> AbstractContextManager[None]:
        """Return a context during which the kernel compiles in the background, on dummy inputs."""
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

        `best` has each run's optimum. `outputs` are the trajectories and peak times of a solve
        under those controls. The costates have the shape (runs, knots, *strata).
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
        # The kernel leaves out complementary slackness. The optimiser's own measure of convergence,
        # `gap`, is gain / scale plus that term. The gap also stands in for a residual of NaN.
        residual = found["residual"] + best.gap - best.gain / best.scale
        residual = np.maximum(np.where(np.isnan(residual), best.gap, residual), 0)
        return found["status"], results | {"optimality_residual": residual}
