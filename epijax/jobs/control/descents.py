"""The host's side of the kernel. One program serves the guesses, the descents and the check."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike

from epijax.compile.batcher import Batcher
from epijax.engine.job import Arrays, Runs
from epijax.jobs.control.problem import ControlProblem, StartKind
from epijax.pytree import pytree, static
from epijax.solve.methods import Method
from epijax.solve.outputs import Outputs


@pytree
class Descent:
    """What the kernel takes. The outputs are saved at the `times`, unless NaN is among them."""

    control: ControlProblem
    method: Method
    times: np.ndarray
    outputs: Outputs = static()


@dataclass(frozen=True)
class DescentRunner:
    """`shapes` has the shape of each of a run's settings that is not a single number."""

    batcher: Batcher
    shapes: dict[str, tuple[int]]

    def __call__(
        self, runs: Runs, x: ArrayLike, keep: Collection[str] | None = None, **given: ArrayLike
    ) -> Arrays:
        """Descend from `x`, or by default only evaluate it.

        Args:
            given: `start`, the most `evaluations`, whether `slopes` are needed, the settings of
                `ProjectedLbfgs.start`, and under limits the `penalty`, `multipliers` and `margins`,
                and the `shifts` of any windows.
        """
        settings = {"x": x, "start": StartKind.GIVEN, "rival": np.inf}
        settings |= dict.fromkeys(["evaluations", "slopes", "penalty"], 1)
        settings |= dict.fromkeys(["tolerance", *self.shapes.keys() - {"x"}], 0.0) | given
        own = {
            f"control.{key}": np.broadcast_to(
                np.asarray(value, float), (runs.count, *self.shapes.get(key, ()))
            )
            for key, value in settings.items()
        }
        return self.batcher(Runs(runs.count, {**runs.values, **dict(sorted(own.items()))}), keep)
