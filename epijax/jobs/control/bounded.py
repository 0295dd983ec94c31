"""Finds a local minimum of a control problem whose only constraints are bounds and budgets.

The *kernel* (the compiled minimiser, called through a `DescentRunner`) enforces bounds and budgets
itself, so one call of it, a *descent*, is the whole search from one start.

`multistart.py` drives this class. For each *run* (one set of the model's values) it has `GUESSES`
constant controls, the *guesses*, evaluated into a `Scan`, and picks the starts among them.
`Candidates` are the results of searches, one row each. A search has converged when its *gap* is
within the tolerance. The gap is the *gain* (the most that a feasible move would lower the
objective, to first order) divided by the *scale* (the objective's size).
"""

from dataclasses import dataclass

import numpy as np

from epijax.engine.job import Runs
from epijax.jobs.control.descents import DescentRunner
from epijax.jobs.control.multistart import (
    GUESSES,
    Candidates,
    Scan,
    evaluate_guesses,
    range_among_guesses,
    settings_at_guess,
)
from epijax.status import Status


@dataclass(frozen=True)
class BoundedSearch:
    """The `LocalSearch` of `multistart.py` for problems without constraints on the state.

    Attributes:
        runner: Calls the kernel.
        tolerance: The largest gap that counts as converged.
        iterations: The most steps from one start.
    """

    runner: DescentRunner
    tolerance: float
    iterations: int

    def scan(self, runs: Runs) -> Scan:
        """Evaluate every guess for each run. Guesses are ranked by their objective alone."""
        results = evaluate_guesses(self.runner, runs, gradients=False)
        merits = np.where(np.isnan(results.value), np.inf, results.value).reshape(-1, GUESSES)
        return Scan(results, merits, np.zeros_like(merits))

    def search(
        self,
        runs: Runs,
        scan: Scan,
        index: np.ndarray,
        guess: np.ndarray,
        earlier: Candidates | None,
    ) -> Candidates:
        """Return the end of a descent from guess number `guess[i]` of run `index[i]`, for each i.

        Row i of `earlier` is the result of that run's first start, if this is a further one. L-BFGS
        normally goes on well past the tolerance, but not to a minimum that is no better than that.
        """
        value_range = np.nan_to_num(np.column_stack(range_among_guesses(scan.results.value)))
        settings = settings_at_guess(guess)._replace(
            evaluations=1 + self.iterations,
            tolerance=self.tolerance,
            value_range=value_range[index],
        )
        if earlier is not None:
            clearly_lower = earlier.objective - self.tolerance * earlier.scale
            to_beat = np.where(earlier.status == Status.OK, clearly_lower, np.inf)
            settings = settings._replace(value_to_beat=to_beat)
        end = self.runner(runs.take(index), settings)
        gap = end.gain / end.scale
        status = np.select(
            [end.status != Status.OK, np.isnan(end.value), gap <= self.tolerance],
            [end.status, Status.DIVERGED, Status.OK],
            Status.NOT_CONVERGED,
        )
        return Candidates(status, end.x, end.value, end.gradient, end.gain, end.scale, gap)

    def beats(self, new: Candidates, old: Candidates) -> bool:
        """Return whether `new` should replace `old`. Each has one row.

        The objective of `new` must be lower by more than the tolerance. If only `new` converged, it
        may instead be higher by up to the tolerance.
        """
        margin = self.tolerance * old.scale[0]
        if new.status[0] == Status.OK and old.status[0] != Status.OK:
            margin = -margin
        return bool(new.objective[0] < old.objective[0] - margin)
