"""The search from one start for a control problem that has only bounds and budgets.

The kernel (the compiled minimiser, called through a `DescentRunner`) keeps to those itself, so one
call of it is the whole search. `multistart.py` chooses the starts and explains the records.
"""

from dataclasses import dataclass

import numpy as np

from epijax.engine.job import Runs
from epijax.jobs.control.descents import DescentRunner
from epijax.jobs.control.multistart import (
    GUESSES,
    Candidates,
    Scan,
    at_guess,
    evaluate_guesses,
    range_among_guesses,
)
from epijax.status import Status


@dataclass(frozen=True)
class BoundedSearch:
    """A `LocalSearch` that takes at most `iterations` steps to bring the gap within `tolerance`."""

    runner: DescentRunner
    tolerance: float
    iterations: int

    def scan(self, runs: Runs) -> Scan:
        """Evaluate every guess for each of the `runs`. Its merit is its objective."""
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
        """Return the end of a descent from `guess[i]` for run `index[i]`, for each i.

        A descent that converges no lower than an `earlier` one is not polished any further.
        """
        value_range = np.nan_to_num(np.column_stack(range_among_guesses(scan.results.value)))
        settings = at_guess(guess)._replace(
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
        """Return whether `new` is clearly lower, or is as low and alone in having converged."""
        margin = self.tolerance * old.scale[0]
        if new.status[0] == Status.OK and old.status[0] != Status.OK:
            margin = -margin
        return bool(new.objective[0] < old.objective[0] - margin)
