"""A fit as the pytree that its compiled functions, or *kernels*, take.

The *unit box* is the space of the free values, each rescaled to [0, 1] between its bounds. A kernel
integrates the model at several points of the box at once, and the solver calls these points *runs*.

A *series* is a fitted column of data. Each of its *rows* is observed either at a moment, like a
prevalence, or over a *period*, like a week's cases. The solver records the model at the *saved
times*: all those moments, and the starts and ends of those periods. A noise model's *argument* is
its sd or size. Arrays along time are padded to standard lengths, so that data sets of similar
length share one compiled program.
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
"""The name of the box's last coordinate, if that is a negative binomial size that series share."""

START = "fit.start"
"""The key, in a kernel's dict `values`, of the points of the box to start from."""

HELD = "fit.held"
"""The key, in a kernel's dict `values`, of flags: 1 for each coordinate that must not move."""

Trajectories = Mapping[str, Value]
"""What the solver recorded for the series, by output name, each by (saved time, *strata, run)."""


@pytree
class PaddedSeries:
    """One observed series, padded with missing values, and how to read it from the trajectories.

    Attributes:
        output: The trajectory of the observed quantity, or of its running integral.
        noise: The noise model that scores the predictions against the data.
        argument: The trajectory of the noise's sd or size, if the user gives one.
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

        A row over a period gets the trajectory's increase, or NaN if the period starts before
        t = 0.
        """
        trajectory = trajectories[self.output.name]
        if self.since is None:
            return trajectory[self.until]
        has_start = (self.since >= 0).reshape(-1, *[1] * (trajectory.ndim - 1))
        return xp.where(has_start, trajectory[self.until] - trajectory[self.since], xp.nan)

    def noise_arguments(self, trajectories: Trajectories, dispersion: Value) -> Value:
        """Return the noise's sd or size for the `predictions`, or None if it has no argument.

        Args:
            dispersion: Each run's estimated size, which is used if the series gives none.
        """
        if self.argument:
            return trajectories[self.argument.name][self.until]
        return dispersion if self.noise.argument_name else None


@pytree
class FitProblem:
    """Everything that a fit's kernels need, apart from the values that differ between runs.

    The solver's tolerance, the `times` and `evaluations` are leaves. So one compiled program serves
    the minimisation, the accurate solve at the estimate, and the smooth curves for pictures.

    Attributes:
        problem: The epidemic model with its fixed values.
        method: The solver and its tolerances.
        box: The bounds of the free values, and the map to them from the unit box.
        lowest: The lower bounds, with 0 raised slightly for any value that an sd or size depends
            on.
        priors: The priors of the free values, or None if there are none.
        series: The data.
        times: The saved times, padded.
        evaluations: The most evaluations of the loss in one call. With 1, no step is taken.
        optimiser: The user's choice from optax, or None for Levenberg-Marquardt.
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
