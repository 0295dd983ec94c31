"""The host's side of the check by Pontryagin's conditions."""

from collections import defaultdict
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from epijax.compile.batcher import Batcher, Kernel, Stage
from epijax.compile.compiler import QUICK_TO_COMPILE
from epijax.engine.job import Arrays, Runs
from epijax.jobs.control.problem import ControlProblem
from epijax.model.system import MAX_DENSE
from epijax.numerics.linalg import SMALL
from epijax.pytree import pytree, static
from epijax.status import Status

_KERNEL = "epijax.jobs.control.pontryagin:run"


@pytree
class Costates:
    """What the kernel takes. The `times` are finer than the knots."""

    control: ControlProblem
    times: np.ndarray
    implicit: bool = static()


@dataclass(frozen=True)
class Pontryagin:
    batcher: Batcher
    control: ControlProblem
    times: np.ndarray

    @classmethod
    def of(cls, control: ControlProblem, times: np.ndarray, like: Stage) -> Self:
        rows = control.problem.equations.system.size
        # This solves once where a search solves hundreds of times, so optimising seldom pays.
        explicit, implicit = (
            replace(like, kernel=Kernel(_KERNEL, Costates(control, times, own), tuning))
            for own, tuning in ((False, QUICK_TO_COMPILE if rows <= SMALL else ()), (True, ()))
        )
        implicit = replace(
            implicit, takes=(Status.MAX_STEPS,), width=like.width if rows <= SMALL else 1
        )
        stages = [explicit, implicit] if rows <= MAX_DENSE else [explicit]
        return cls(Batcher(stages), control, times)

    def compiling(self, runs: Runs) -> AbstractContextManager[None]:
        """While the search compiles, which keeps only one core busy."""
        control, rows = self.control, self.control.problem.equations.system.size
        sizes = dict.fromkeys(("x", "gradient"), control.size)
        sizes["multipliers"] = len(control.constraints.weights) if control.constraints else 0
        blank = {key: np.zeros((1, size)) for key, size in sizes.items()} | {"scale": np.zeros(1)}
        path = np.zeros((1, len(self.times), rows))
        peaks: Arrays = defaultdict(lambda: np.zeros(1))
        return self.batcher.compiling(self._given(runs.take(np.zeros(1, int)), blank, peaks, path))

    def _given(self, runs: Runs, best: Arrays, last: Arrays, path: np.ndarray) -> Runs:
        own = {key: best[key] for key in ("x", "gradient", "scale")} | {"path": path}
        if constraints := self.control.constraints:
            own |= constraints.at_saved_times(best["multipliers"], last, self.times[1])
        return Runs(runs.count, {**runs.values, **{f"control.{k}": v for k, v in own.items()}})

    def __call__(self, runs: Runs, best: Arrays, last: Arrays) -> Arrays:
        """The status, costates and residual, from converged descents and their `last` outputs."""
        system, points = self.control.problem.equations.system, len(self.times)
        rows = [last[name].reshape(runs.count, points, -1) for name in system.rows]
        found = self.batcher(self._given(runs, best, last, np.concatenate(rows, axis=2)))

        shape = (runs.count, len(self.control.knots))
        results = {
            f"{name}_costate": found["costates"][:, :, place].reshape(*shape, *system.shape(name))
            for name, place in system.rows.items()
        }
        # The multipliers' share of the gap is the same by either reckoning.
        residual = found["residual"] + best["gap"] - best["gain"] / best["scale"]
        residual = np.maximum(np.where(np.isnan(residual), best["gap"], residual), 0)
        return results | {"optimality_residual": residual, "status": found["status"]}
