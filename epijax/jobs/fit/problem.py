"""A fit as its kernels take it."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Self

import numpy as np

from epijax.dynamics.problem import Problem
from epijax.expressions.strata import Value
from epijax.jobs.fit.box import Box
from epijax.jobs.fit.priors import Priors
from epijax.model.outputs import Output
from epijax.pytree import padded, pytree, static
from epijax.solve.methods import Method
from epijax.spec.resolve.observations import ObservedSeries

DISPERSION = "fit.dispersion"  # Its key in the box, where it comes last.
START = "fit.start"  # Among a run's values: a point of the box.
HELD = "fit.held"  # Likewise: 1 for each coordinate that a descent leaves as it is.

Levels = Mapping[str, Value]
"""The trajectories that the series are read from, each by (saved time, *strata, run)."""


@pytree
class PaddedSeries:
    """One observed series, padded with missing values.

    Attributes:
        output: The trajectory that it is read from.
        argument: That of the noise's sd or size, if the spec gives one.
        values: By (time, *strata). NaN where there is none to fit.
        until: For each time, the position of the saved time that is read.
        since: For a count over a period, that of its start, which is -1 if before t = 0.
    """

    output: Output = static()
    noise: str = static()
    argument: Output | None = static()
    values: np.ndarray
    until: np.ndarray
    since: np.ndarray | None

    @classmethod
    def of(cls, observed: ObservedSeries, index: int, saved: np.ndarray) -> Self:
        since = np.where(observed.since >= 0, np.searchsorted(saved, observed.since), -1)
        kind = "cumulative" if observed.integrated else "value"
        return cls(
            Output(f"series {index}", kind, observed.quantity),
            observed.noise,
            Output(f"noise {index}", "value", observed.argument) if observed.argument else None,
            padded(observed.values, np.nan),
            padded(np.searchsorted(saved, observed.until)),
            None if np.isnan(observed.since).all() else padded(since),
        )

    @property
    def outputs(self) -> tuple[Output, ...]:
        return (self.output, self.argument) if self.argument else (self.output,)

    def means(self, levels: Levels, xp: ModuleType = np) -> Value:
        """The model's side by (time, *strata, run), whether or not it was observed."""
        level = levels[self.output.name]
        if self.since is None:
            return level[self.until]
        known = (self.since >= 0).reshape(-1, *[1] * (level.ndim - 1))
        return xp.where(known, level[self.until] - level[self.since], xp.nan)

    def arguments(self, levels: Levels, dispersion: Value) -> Value:
        """The noise's, to go with the `means`. A size that the spec leaves out is `dispersion`."""
        if self.argument:
            return levels[self.argument.name][self.until]
        return dispersion if self.noise == "negative_binomial" else None


@pytree
class FitProblem:
    """One program serves the descents, the last check and the curves, which are one evaluation.

    Attributes:
        least: The lower bounds, but just above 0 for a value that a noise reads.
    """

    problem: Problem
    method: Method
    box: Box
    least: np.ndarray
    priors: Priors | None
    series: tuple[PaddedSeries, ...]
    times: np.ndarray
    evaluations: int


def saved_times(series: Sequence[ObservedSeries]) -> np.ndarray:
    return np.unique(np.concatenate([a[a >= 0] for own in series for a in (own.since, own.until)]))
