"""Finds a local minimum under limits, by an augmented Lagrangian (Birgin and Martinez 2014).

A *limit* is an inequality on the solution, such as `I <= capacity`. It is enforced by scalar
*constraints*, one for each stratum and saved time (or window of time; see `windows.py`). A
constraint's *excess* is (I - capacity) / capacity, and the *violation* is the largest excess.

A *search* is the minimisation from one start for one *run* (one set of the model's values). Arrays
have one row for each search. A search is a series of *rounds*. Each round is a *descent*, in which
the *kernel* (the compiled minimiser) minimises the objective plus `Constraints.penalty`, followed
by an update of the multipliers and the penalty's weight here, in NumPy.

`multistart.py` picks the starts among `GUESSES` constant controls, the *guesses*. The *spread* is
the range of the objective over a run's guesses. The penalty's weight is measured in spreads, so
nothing needs tuning. The *gain* is the most that a feasible move would lower the penalised
objective, to first order. The *gap*, which measures convergence, is the gain plus the failure of
complementary slackness, both divided by the objective's size, its *scale*.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from epijax.engine.job import Runs
from epijax.jobs.control.constraints import Constraints
from epijax.jobs.control.descents import DescentResults, DescentRunner, DescentSettings
from epijax.jobs.control.multistart import (
    GUESSES,
    SEARCHED,
    Candidates,
    Scan,
    evaluate_guesses,
    range_among_guesses,
)
from epijax.jobs.control.windows import WindowState, halve_binding_windows
from epijax.status import Status

_MAX_ROUNDS = 30  # For one search. Together they may take five times `iterations` steps.
_FIRST_PENALTY = 1.0  # In spreads. A large weight would make the first descents creep.
_PENALTY_GROWTH = 4.0  # The factor on its weight after a round with too little progress.
_HARSHER = 3e4  # The factor on the first penalty when meeting the limits matters most.
_ROUGH_GAP = 3e-2  # The gap at which a first round ends.


@dataclass(frozen=True)
class LimitedCandidates(Candidates):
    """The state of some searches under limits, one row each, from which they can be resumed.

    `Candidates` supplies the status, the controls `x`, the objective, its gradient, and the gain,
    scale and gap.

    Attributes:
        excess: Each constraint's excess at `x`.
        multipliers: Each constraint's Lagrange multiplier.
        margins: How far inside each constraint to stay, for the limit to hold between saved times.
        penalty: The weight of the penalty.
        window_shifts: Where any windows of time start (see `windows.py`).
        step_sizes: L-BFGS's step size for each control, carried from round to round.
        infeasibility: The larger of two errors: the largest excess plus margin, and the failure of
            complementary slackness (each multiplier times its constraint's distance from the bound,
            summed and divided by the scale).
        lowest_guess: The least objective among the run's guesses.
        spread: The greatest objective among the guesses, less the least.
        value_to_beat: An earlier start's objective less the tolerance, or inf.
        behind: Whether the last round ended no lower than `value_to_beat`.
        beaten: Whether the search was given up for being behind, though nearly converged.
        stalled: Whether the last descent ended short of the gap that it aimed for.
    """

    excess: np.ndarray
    multipliers: np.ndarray
    margins: np.ndarray
    penalty: np.ndarray
    window_shifts: np.ndarray
    step_sizes: np.ndarray
    infeasibility: np.ndarray
    lowest_guess: np.ndarray
    spread: np.ndarray
    value_to_beat: np.ndarray
    behind: np.ndarray
    beaten: np.ndarray
    stalled: np.ndarray

    @property
    def settings(self) -> DescentSettings:
        """The kernel's settings that evaluate `x` under the penalty as it stands."""
        return DescentSettings(
            x=self.x,
            penalty=self.penalty,
            multipliers=self.multipliers,
            margins=self.margins,
            window_shifts=self.window_shifts,
        )


@dataclass(frozen=True)
class Lagrangian:
    """A `LocalSearch` that brings both the gap and the violation within `tolerance`.

    Attributes:
        runner: Calls the kernel.
        constraints: The layout of the vector of constraints.
        spacing: The interval between the saved times at which the limits are enforced.
        tolerance: The largest gap, and the largest violation, that count as converged.
        iterations: A search may take about five times this many steps, over all its rounds.
    """

    runner: DescentRunner
    constraints: Constraints
    spacing: float
    tolerance: float
    iterations: int

    def scan(self, runs: Runs) -> Scan:
        """Evaluate every guess for each run, and rank them by objective plus a rough penalty."""
        results = evaluate_guesses(self.runner, runs, gradients=True)
        excess = results.excess.reshape(runs.count, GUESSES, -1)
        _, spread = _lowest_and_spread(results)
        penalties = _FIRST_PENALTY * spread[:, None] * self.constraints.plain_penalty(excess)
        if self.constraints.windows:
            # A lockdown of length 0 has no gradient in its start time, so prefer a feasible guess.
            penalties *= _HARSHER
        merits = np.nan_to_num(results.objective.reshape(-1, GUESSES) + penalties, nan=np.inf)
        return Scan(results, merits, np.nan_to_num(excess.max(axis=2), nan=np.inf))

    def search(
        self,
        runs: Runs,
        scan: Scan,
        index: np.ndarray,
        guess: np.ndarray,
        earlier: LimitedCandidates | None,
    ) -> LimitedCandidates:
        """Return the end of a search from `guess[i]` for run `index[i]`, for each i.

        Row i of `earlier` is the result of that run's first search, if this is a further one. If
        the first search converged, the new search inherits its multipliers and windows, and is
        given up if it cannot reach a lower objective. If the first search ended infeasible, its
        mild penalty may be to blame, so the new search starts with a harsh penalty.
        """
        state = self._at_guesses(scan.results, index, guess)
        if earlier is not None:
            state.penalty[earlier.status == Status.INFEASIBLE] *= _HARSHER
            converged = earlier.status == Status.OK
            clearly_lower = earlier.objective - self.tolerance * earlier.scale
            state.behind[converged] = True
            state.multipliers[converged] = earlier.multipliers[converged]
            state.window_shifts[converged] = earlier.window_shifts[converged]
            state.value_to_beat[converged] = clearly_lower[converged]
        return self._run_rounds(runs.take(index), state)

    def resume(self, runs: Runs, converged: LimitedCandidates) -> LimitedCandidates:
        """Return the end of further rounds from searches that had `converged`, one for each run."""
        unopposed = replace(converged, value_to_beat=np.full(runs.count, np.inf))
        return self._run_rounds(runs, unopposed)

    def beats(self, new: LimitedCandidates, old: LimitedCandidates) -> bool:
        """Return whether `new` is clearly better than `old`. Each has one row."""
        return self._rank(new, head_start=False) < self._rank(old, head_start=True)

    def _at_guesses(
        self, scanned: DescentResults, index: np.ndarray, guess: np.ndarray
    ) -> LimitedCandidates:
        """Return searches that stand at `guess[i]` of run `index[i]`, before their first round."""
        rows, count = index * GUESSES + guess, len(index)
        lowest, spread = _lowest_and_spread(scanned)
        return LimitedCandidates(
            status=scanned.status[rows],
            x=scanned.evaluated_x[rows],
            objective=scanned.objective[rows],
            gradient=scanned.gradient[rows],
            gain=scanned.gain[rows],
            scale=np.full(count, np.inf),
            gap=np.full(count, np.inf),
            excess=scanned.excess[rows],
            multipliers=np.zeros((count, self.constraints.count)),
            margins=np.zeros((count, self.constraints.count)),
            penalty=_FIRST_PENALTY * spread[index],
            window_shifts=np.zeros((count, self.constraints.windows)),
            step_sizes=np.zeros_like(scanned.step_sizes[rows]),
            infeasibility=np.full(count, np.inf),
            lowest_guess=lowest[index],
            spread=spread[index],
            value_to_beat=np.full(count, np.inf),
            behind=np.zeros(count, bool),
            beaten=np.zeros(count, bool),
            stalled=np.zeros(count, bool),
        )

    def _run_rounds(self, runs: Runs, state: LimitedCandidates) -> LimitedCandidates:
        """Advance the searches that are OK, in place, until each converges, fails or is beaten.

        The kernel may leave a descent unfinished. That descent is resumed in the next call, beside
        other runs' next rounds, so that no run waits for another.
        """
        going = np.flatnonzero(state.status == Status.OK)
        state.status[going] = Status.NOT_CONVERGED
        rounds, evaluations = np.zeros((2, runs.count), int)
        per_round = 1 + math.ceil(5 * self.iterations / _MAX_ROUNDS)
        while len(going):
            moved, end = self._descend(runs.take(going), state.take(going), per_round)
            state.put(going, moved)
            evaluations[going] += np.nan_to_num(end.evaluations).astype(int)
            ended = going[(end.done == 1) | (evaluations[going] >= per_round)]
            ended = ended[state.status[ended] == Status.NOT_CONVERGED]
            if len(ended):
                state.put(ended, self._end_round(runs.take(ended), state.take(ended)))
                rounds[ended], evaluations[ended] = rounds[ended] + 1, 0
            unsettled = (
                (state.status == Status.NOT_CONVERGED) & ~state.beaten & (rounds < _MAX_ROUNDS)
            )
            going = going[unsettled[going]]
        return state

    def _descend(
        self, runs: Runs, old: LimitedCandidates, evaluations: int
    ) -> tuple[LimitedCandidates, DescentResults]:
        """Return the searches after one call of the kernel, and the kernel's results."""
        penalty_terms = (old.multipliers * old.excess).sum(axis=1)
        penalty_terms += old.penalty * self.constraints.plain_penalty(old.excess)
        # The kernel caps its scale at (highest guess - value). Passing this as the highest guess
        # makes that cap `_scale(old)`, plus any penalty, plus what the descent gains.
        highest = old.objective + penalty_terms + _scale(old) + np.maximum(penalty_terms, 0)

        tolerance = np.clip(old.infeasibility / 3, 0.7 * self.tolerance, _ROUGH_GAP)
        tolerance[old.behind] = _ROUGH_GAP  # Enough to tell that the earlier start has won.
        # Far outside the limits, it takes a closer look to tell whether they can be met at all.
        tolerance[np.isfinite(old.infeasibility) & (old.infeasibility > 1)] = _ROUGH_GAP / 10

        step_sizes = old.step_sizes
        if self.constraints.windows:
            # Reset them: a control that sets a time gets a huge step size while it has no effect.
            step_sizes = np.ones_like(step_sizes) / old.penalty[:, None]
        settings = old.settings._replace(
            evaluations=evaluations,
            tolerance=tolerance,
            value_to_beat=-np.inf,  # No round is polished beyond its tolerance.
            value_range=np.column_stack([old.lowest_guess, highest]),
            step_sizes=step_sizes,
        )
        end = self.runner(runs, settings)
        moved = replace(
            old,
            status=np.where(end.status == Status.OK, Status.NOT_CONVERGED, end.status),
            x=np.nan_to_num(end.x),
            step_sizes=end.step_sizes,
            stalled=end.gain > tolerance * end.scale,
        )
        return moved, end

    def _end_round(self, runs: Runs, old: LimitedCandidates) -> LimitedCandidates:
        """Return the searches with new multipliers, margins, penalty and status."""
        at = self.runner(runs, old.settings, outputs=self.constraints.peak_time_names)
        # The augmented Lagrangian. Where the limits are met, it is no more than the objective.
        merit = at.value - (at.multipliers * old.margins).sum(axis=1)
        new = replace(
            old,
            x=at.evaluated_x,
            objective=at.objective,
            gradient=at.gradient,
            gain=at.gain,
            excess=at.excess,
            multipliers=at.multipliers,
            behind=merit >= old.value_to_beat,
        )
        new = self._with_next_penalty(new, at)
        beaten = new.behind & (new.gain <= _ROUGH_GAP * new.scale)
        status = np.where(beaten, Status.NOT_CONVERGED, self._status(new))
        status = np.where(at.status == Status.OK, status, at.status)
        new = replace(new, status=status, beaten=beaten)
        if not self.constraints.windows:
            return new
        windows = halve_binding_windows(
            self.constraints,
            WindowState(new.window_shifts, new.multipliers, new.excess),
            stalled=old.stalled & (status == Status.NOT_CONVERGED) & ~beaten,
            peak_times=at.outputs,
            stop=self.spacing * (self.constraints.points - 1),
        )
        return replace(new, **windows._asdict())

    def _with_next_penalty(self, state: LimitedCandidates, at: DescentResults) -> LimitedCandidates:
        """Return `state` with its gap measured, and with the next round's margins and penalty.

        The penalty grows if the round did not cut the infeasibility to a third.
        """
        scale = _scale(state)
        margins, needless = self.constraints.next_margins(
            state.margins, state.excess, at.outputs, self.spacing, self.tolerance / 2
        )
        penalised = np.where(self.constraints.is_peak, -1, state.excess + state.margins)
        complementarity = (state.multipliers * (abs(penalised) + needless)).sum(axis=1) / scale
        infeasibility = np.maximum(penalised.max(axis=1), complementarity)
        slow = (infeasibility > state.infeasibility / 3) & (infeasibility > self.tolerance / 2)
        # If the descent was far from converged, a larger penalty would not help.
        slow &= state.gain / (scale * (1 + complementarity)) < 2 * infeasibility
        return replace(
            state,
            margins=margins,
            penalty=state.penalty * np.where(slow, _PENALTY_GROWTH, 1),
            scale=scale,
            infeasibility=infeasibility,
            gap=state.gain / scale + complementarity,
        )

    def _status(self, state: LimitedCandidates) -> np.ndarray:
        """Return each search's status at the end of a round whose solve succeeded.

        NOT_CONVERGED means that the search should go on.
        """
        violation = state.excess.max(axis=1)
        converged = (state.gap <= self.tolerance) & (violation <= 0.9 * self.tolerance)
        # To first order, no change removes the excess, though it outweighs the whole objective.
        cost_of_excess = (state.multipliers * state.excess).sum(axis=1)
        outweighs = cost_of_excess > 100 * (state.gain + state.spread)
        return np.select(
            [np.isnan(state.gain), converged, (violation > self.tolerance) & outweighs],
            [Status.DIVERGED, Status.OK, Status.INFEASIBLE],
            Status.NOT_CONVERGED,
        )

    def _rank(self, candidate: LimitedCandidates, *, head_start: bool) -> tuple[int, float]:
        """Return a sort key for a candidate (one row): the lower, the better.

        Candidates that meet the limits sort first, by objective. Candidates that miss the limits
        sort next, by violation, and failed or beaten candidates sort last. A near tie goes to a
        search that ended as OK or INFEASIBLE, and after that to the one with `head_start`.
        """
        status, violation = candidate.status[0], candidate.excess[0].max()
        if status not in SEARCHED or candidate.beaten[0]:
            return 2, 0
        if violation > self.tolerance:
            return 1, violation * (1 - head_start * 1e-2) * (1 + (status != Status.INFEASIBLE) / 50)
        margin = self.tolerance * candidate.scale[0] * (head_start + 2 * (status == Status.OK))
        return 0, candidate.objective[0] - margin


def _lowest_and_spread(scanned: DescentResults) -> tuple[np.ndarray, np.ndarray]:
    """Return each run's least objective among its guesses, and its spread, kept above 0."""
    lowest, highest = range_among_guesses(scanned.objective)
    spread = np.nan_to_num(np.maximum(highest - lowest, 1e-9 * abs(lowest)))
    return lowest, np.where(spread > 0, spread, 1)


def _scale(state: LimitedCandidates) -> np.ndarray:
    """Return each search's scale: about |objective|, clipped to [1e-4 * spread, spread]."""
    size = np.maximum(abs(state.objective), state.lowest_guess - state.objective)
    return np.clip(size, 1e-4 * state.spread, state.spread)
