"""Solves each run's control problem from several starts, and keeps the best result.

Letting an epidemic run and suppressing it are often both local minima. So some controls that are
constant in time, the *guesses*, are evaluated first, in a *scan*. A *search* (a local minimisation)
starts from the best guess. Up to three more start from the best other *dip* (a guess that is better
than its neighbours), from the lower bounds and from the upper bounds.

A `LocalSearch` does the searching: `lagrangian.py` if the problem has *limits* (inequalities on the
solution, such as `I <= capacity`), and `bounded.py` if not. Both call the *kernel*, a compiled
minimiser, through a `DescentRunner`. A *run* is one set of the model's values. All arrays here are
NumPy's, with the runs or searches on axis 0.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from epijax.engine.job import Runs
from epijax.jobs.control.descents import DescentResults, DescentRunner, DescentSettings
from epijax.jobs.control.problem import StartKind
from epijax.status import Status, has_status

_LEVELS = np.linspace(0, 1, 17)  # The guesses: every control at this fraction of its range.
GUESSES = len(_LEVELS) + 1  # The last guess is the feasible point nearest to no control.

SEARCHED = (Status.OK, Status.NOT_CONVERGED, Status.INFEASIBLE)
"""The statuses of a search whose solves succeeded."""


@dataclass(frozen=True)
class Candidates:
    """Where some searches ended. Every field is an array with one row for each search.

    Attributes:
        status: OK if the search converged.
        x: All the controls' values, each scaled to [0, 1] between its bounds.
        objective: The objective at `x`.
        gradient: The gradient of the objective at `x`, with any penalty for limits.
        gain: The most that a feasible move would lower the objective, to first order.
        scale: The size of the objective, against which gains are measured.
        gap: `gain / scale`, plus a term for any limits. It is compared with the tolerance.
    """

    status: np.ndarray
    x: np.ndarray
    objective: np.ndarray
    gradient: np.ndarray
    gain: np.ndarray
    scale: np.ndarray
    gap: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        """Return a copy of these `rows`."""
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    def put(self, rows: np.ndarray, new: Self) -> None:
        """Overwrite these `rows`, in place, with all the rows of `new`."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(new, field.name)


class Scan(NamedTuple):
    """The evaluated guesses of some runs.

    `merits` and `violations` have the shape (runs, GUESSES). A guess that failed has the merit inf.

    Attributes:
        results: The kernel's results, with guess `g` of run `r` in row `r * GUESSES + g`.
        merits: What guesses are ranked by, lowest first: the objective, plus a penalty for any
            limit that is exceeded.
        violations: The largest relative excess over a limit; 0 if there are no limits.
    """

    results: DescentResults
    merits: np.ndarray
    violations: np.ndarray


AnyCandidates = TypeVar("AnyCandidates", bound=Candidates)


class LocalSearch(Protocol[AnyCandidates]):
    """A way to get from a guess to a local minimum."""

    @property
    def tolerance(self) -> float:
        """The gap that counts as converged, and the violation that is allowed."""

    def scan(self, runs: Runs) -> Scan:
        """Evaluate every guess for each of the `runs`."""

    def search(
        self,
        runs: Runs,
        scan: Scan,
        index: np.ndarray,
        guess: np.ndarray,
        earlier: AnyCandidates | None,
    ) -> AnyCandidates:
        """Return the end of a search from `guess[i]` for run `index[i]`, for each i.

        `guess` holds the numbers of guesses. `earlier` is None for a run's first start. For further
        starts, its row i is the result of the first start of run `index[i]`.
        """

    def beats(self, new: AnyCandidates, old: AnyCandidates) -> bool:
        """Return whether `new` should replace `old`. Each has one row."""


def best_of_starts(local: LocalSearch[AnyCandidates], runs: Runs) -> AnyCandidates:
    """Return each run's best candidate. It is INFEASIBLE only if no start met the limits."""
    scan = local.scan(runs)
    best, merits = _from_best_guess(local, runs, scan)

    guesses, untried = _other_guesses(merits)
    # A run that missed its limits tries all three, the first being the guess that came closest.
    missed = best.status == Status.INFEASIBLE
    guesses[missed, 0], untried[missed] = scan.violations.argmin(axis=1)[missed], True
    index, turn = np.nonzero(untried & has_status(best.status, SEARCHED)[:, None])
    if len(index):
        others = local.search(runs, scan, index, guesses[index, turn], best.take(index))
        for row, run in enumerate(index):
            other, place = others.take(np.array([row])), np.array([run])
            if local.beats(other, best.take(place)):
                best.put(place, other)

    some_guess_is_feasible = scan.violations.min(axis=1) <= local.tolerance
    best.status[(best.status == Status.INFEASIBLE) & some_guess_is_feasible] = Status.NOT_CONVERGED
    return best


def evaluate_guesses(runner: DescentRunner, runs: Runs, *, gradients: bool) -> DescentResults:
    """Evaluate every guess of each run, and return the results as `Scan.results` has them.

    Without `gradients`, the results have neither gradients nor `x`, which saves memory.
    """
    index, guess = np.divmod(np.arange(runs.count * GUESSES), GUESSES)
    settings = settings_at_guess(guess)._replace(needs_gradient=gradients)
    return runner(runs.take(index), settings, points=gradients)


def settings_at_guess(guess: np.ndarray) -> DescentSettings:
    """Return the kernel's settings that start its i-th row at guess number `guess[i]`."""
    start = np.where(guess < len(_LEVELS), StartKind.GIVEN, StartKind.NEAR_UNCONTROLLED)
    return DescentSettings(x=np.append(_LEVELS, 0)[guess, None], start=start)


def range_among_guesses(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each run's least and greatest of a field of `Scan.results`, ignoring NaNs."""
    by_run = values.reshape(-1, GUESSES)
    return np.fmin.reduce(by_run, axis=1), np.fmax.reduce(by_run, axis=1)


def _from_best_guess(
    local: LocalSearch[AnyCandidates], runs: Runs, scan: Scan
) -> tuple[AnyCandidates, np.ndarray]:
    """Return the search from each run's best usable guess, and the merits with inf if unusable.

    A guess may have a value and no gradient, as sqrt(u) has at 0. The search from it is DIVERGED,
    and the next best guess is tried.
    """
    merits = scan.merits.copy()
    best = local.search(runs, scan, np.arange(runs.count), merits.argmin(axis=1), None)
    for _ in _LEVELS:
        failed = np.flatnonzero(best.status == Status.DIVERGED)
        merits[failed, merits[failed].argmin(axis=1)] = np.inf
        again = failed[np.isfinite(merits[failed]).any(axis=1)]
        if not len(again):
            break
        best.put(again, local.search(runs, scan, again, merits[again].argmin(axis=1), None))
    return best, merits


def _other_guesses(merits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of three more guesses for each run, and which of them are worth trying.

    Both arrays have the shape (runs, 3). The guesses are the best dip other than the best guess,
    the lower bounds, and the upper bounds. A guess is worth trying if it exists and is not the best
    guess, which has been tried.
    """
    levels, first = merits[:, : len(_LEVELS)], merits.argmin(axis=1)[:, None]
    inner, places = levels[:, 1:-1], np.arange(1, len(_LEVELS) - 1)
    dips = (inner < levels[:, :-2]) & (inner <= levels[:, 2:]) & (places != first)
    second = places[np.where(dips, inner, np.inf).argmin(axis=1)]
    lower, upper = np.zeros_like(second), np.full_like(second, len(_LEVELS) - 1)
    guesses = np.column_stack([second, lower, upper])
    untried = guesses != first
    untried[:, 0] &= dips.any(axis=1)
    return guesses, untried
