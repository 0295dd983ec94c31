"""A fit as the pytree that its kernels take.

A *kernel* is a compiled function that solves a *block* of runs at once. In a fit, each run of a
block is one point of the unit box (`box.py`). The solver records each observed quantity at the
*saved times*, which are all the times at which a row of data is observed, or its period starts or
ends. Arrays along time are padded to standard lengths, so that similar data sets share a program.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Self

import numpy as np

from epijax.dynamics.problem import Problem
from epijax.expressions.strata import Value
from epijax.jobs.fit.box import UnitBox
from epijax.jobs.fit.priors import Priors
from epijax.model.outputs import Output
from epijax.optimise.optimiser import Optimiser
from epijax.probability.noise import Likelihood, NoiseModel
from epijax.pytree import pad_to_shared_length, pytree, static
from epijax.solve.methods import Method
from epijax.spec.resolve.observations import ObservedSeries

DISPERSION = "fit.dispersion"
"""The box's last key, if the fit estimates one noise argument for the series that give none."""

START = "fit.start"
"""The key, among a run's values, of the point of the box that a kernel starts from."""

HELD = "fit.held"
"""The key, among a run's values, of flags: 1 for each coordinate that the search must not move."""

Trajectories = Mapping[str, Value]
"""What the solver recorded for the series, by output name, each by (saved time, *strata, run)."""


@pytree
class PaddedSeries:
    """One observed series, padded with missing values, and how to read it from the trajectories.

    Attributes:
        output: The trajectory of the observed quantity, or of its running integral.
        argument: The trajectory of the noise's sd or size, if the spec gives one.
        values: The data, by (time, *strata). NaN where there is none to fit.
        until: For each row, the index of the saved time at which it is observed or its period ends.
        since: For each row, the index of the saved time at which its period starts, or -1 if that
            is before t = 0. None if the series is observed at a moment.
    """

    output: Output = static()
    noise: NoiseModel = static()
    argument: Output | None = static()
    values: np.ndarray
    until: np.ndarray
    since: np.ndarray | None

    @classmethod
    def from_observed(cls, observed: ObservedSeries, index: int, saved: np.ndarray) -> Self:
        """Pad the fit's series number `index`, and look up its rows among the `saved` times."""
        since = np.where(observed.since >= 0, np.searchsorted(saved, observed.since), -1)
        kind = "cumulative" if observed.integrated else "value"
        return cls(
            Output(f"series {index}", kind, observed.quantity),
            observed.noise,
            Output(f"noise {index}", "value", observed.argument) if observed.argument else None,
            pad_to_shared_length(observed.values, np.nan),
            pad_to_shared_length(np.searchsorted(saved, observed.until)),
            None if np.isnan(observed.since).all() else pad_to_shared_length(since),
        )

    @property
    def outputs(self) -> tuple[Output, ...]:
        """The trajectories that the solver must record for this series."""
        return (self.output, self.argument) if self.argument else (self.output,)

    def predictions(self, trajectories: Trajectories, xp: ModuleType = np) -> Value:
        """Return the model's value for every row, with data or not, by (time, *strata, run).

        For a row over a period it is the trajectory's rise, or NaN if that starts before t = 0.
        """
        trajectory = trajectories[self.output.name]
        if self.since is None:
            return trajectory[self.until]
        has_start = (self.since >= 0).reshape(-1, *[1] * (trajectory.ndim - 1))
        return xp.where(has_start, trajectory[self.until] - trajectory[self.since], xp.nan)

    def noise_arguments(self, trajectories: Trajectories, dispersion: Value) -> Value:
        """Return the noise's sd or size for the `predictions`, or None if it has no argument.

        Args:
            dispersion: Each run's shared argument, which serves if the spec gives none.
        """
        if self.argument:
            return trajectories[self.argument.name][self.until]
        return dispersion if self.noise.argument_name else None


@pytree
class FitProblem:
    """Everything that a fit's kernels need, apart from the values that differ between runs.

    The solver's tolerance, the `times` and `evaluations` are leaves. So one compiled program serves
    the search, the accurate solve at the estimate, and the smooth curves.

    Attributes:
        problem: The epidemic model with its fixed values.
        method: The solver and its tolerances.
        lowest: The box's lower bounds, but just above 0 for a value that a noise's argument reads.
        times: The saved times, padded.
        evaluations: The most evaluations of the loss in one call. With 1, no step is taken.
        optimiser: The spec's choice from optax, or None for Levenberg-Marquardt.
    """

    problem: Problem
    method: Method
    box: UnitBox
    lowest: np.ndarray
    priors: Priors | None
    series: tuple[PaddedSeries, ...]
    times: np.ndarray
    evaluations: int
    optimiser: Optimiser | None

    @property
    def has_dispersion(self) -> bool:
        """Whether the box's last coordinate is a noise argument that the series share."""
        return DISPERSION in dict(self.box.shapes)


def is_least_squares(series: Sequence[PaddedSeries]) -> bool:
    """Return whether the loss is a sum of squares. A fit never mixes that with a likelihood."""
    return not isinstance(series[0].noise, Likelihood)


def saved_times(series: Sequence[ObservedSeries]) -> np.ndarray:
    """Return, in order, the times from t = 0 on at which the series need the model's state."""
    times = np.concatenate([ends for one in series for ends in (one.since, one.until)])
    return np.unique(times[times >= 0])


def pad_series(observed: Sequence[ObservedSeries], saved: np.ndarray) -> tuple[PaddedSeries, ...]:
    """Return all the series as the kernels take them, for trajectories at the `saved` times."""
    return tuple(
        PaddedSeries.from_observed(series, index, saved) for index, series in enumerate(observed)
    )
