"""The search under limits, by an augmented Lagrangian (Birgin and Martinez 2014).

Each round descends on the objective plus the `Constraints.penalty`, then corrects the multipliers.
The penalty is measured in what the objective has at stake, so nothing needs tuning.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from epijax.engine.job import Arrays, Runs
from epijax.jobs.control.constraints import Constraints
from epijax.jobs.control.descents import DescentRunner
from epijax.jobs.control.search import guesses, other_starts
from epijax.jobs.control.windows import halve_binding
from epijax.status import Status, among

_ROUNDS = 30
_FIRST_PENALTY = 1.0  # A harsh one is a wall along which a descent can only creep.
_GROWTH, _HARSHER = 4.0, 3e4
_ROUGH = 3e-2  # The gap at which a first round ends.
_BEATEN = Status.NOT_RUN  # Of a start that cannot get below its rival.
_SEARCHED = (Status.OK, Status.NOT_CONVERGED, Status.INFEASIBLE)
_PENALTY = ("penalty", "multipliers", "margins", "shifts")  # Only windows have shifts.
_MEASURED = {  # The kernel's results, and their names here.
    "evaluated": "x",
    "gradient": "gradient",
    "gain": "gain",
    "last objective": "objective",
    "last excess": "excess",
    "status": "status",
}


@dataclass(frozen=True)
class Lagrangian:
    """A `Search` whose `gap` also counts what the multipliers make of any slack or excess."""

    solve: DescentRunner
    constraints: Constraints
    spacing: float
    tolerance: float
    iterations: int

    def __call__(self, runs: Runs) -> Arrays:
        """Each run's best descent. It is INFEASIBLE only if no start comes to meet the limits."""
        scan = _named(guesses(self.solve, runs, _MEASURED))
        lowest, highest = (f.reduce(scan["objective"], axis=1) for f in (np.fmin, np.fmax))
        stake = np.nan_to_num(np.maximum(highest - lowest, 1e-9 * abs(lowest)))
        stake = np.where(stake > 0, stake, 1)
        penalties = _FIRST_PENALTY * stake[:, None] * self.constraints.plain_penalty(scan["excess"])
        if self.constraints.windows:
            # A measure of no length has no derivative in its start, so begin with one that works.
            penalties *= _HARSHER
        merits = np.nan_to_num(scan["objective"] + penalties, nan=np.inf)

        def begun(index: np.ndarray, origin: np.ndarray) -> Arrays:
            state = {key: array[index, origin] for key, array in scan.items()}
            if windows := self.constraints.windows:
                state["shifts"] = np.zeros((len(index), windows))
                state["stalled"] = np.zeros(len(index), bool)
            return state | {
                "lowest": lowest[index],
                "stake": stake[index],
                "penalty": _FIRST_PENALTY * stake[index],
                "multipliers": np.zeros_like(state["excess"]),
                "margins": np.zeros_like(state["excess"]),
                "lengths": np.zeros((len(index), *self.solve.shapes["lengths"])),
                "behind": np.zeros(len(index), bool),
                "rival": np.full(len(index), np.inf),
                **{key: np.full(len(index), np.inf) for key in ("gap", "slack", "scale")},
            }

        best = self.resume(runs, begun(np.arange(runs.count), merits.argmin(axis=1)))
        origins, untried = other_starts(merits)
        # A mild penalty can lure every start away from the limits. Those that missed them try again
        # under a harsh one, and from the guess that came closest.
        violations = np.nan_to_num(scan["excess"].max(axis=2), nan=np.inf)
        missed = best["status"] == Status.INFEASIBLE
        origins[missed, 0], untried[missed] = violations.argmin(axis=1)[missed], True
        index, turn = np.nonzero(untried & among(best["status"], _SEARCHED)[:, None])
        if len(index):
            state, won = begun(index, origins[index, turn]), best["status"][index] == Status.OK
            state["penalty"][missed[index]] *= _HARSHER
            state["behind"][won] = True
            for key in state.keys() & {"multipliers", "shifts"}:
                state[key][won] = best[key][index[won]]
            state["rival"][won] = (best["objective"] - self.tolerance * best["scale"])[index[won]]
            found = self.resume(runs.take(index), state)
            for row, run in enumerate(index.tolist()):
                if self._rank(found, row) < self._rank(best, run, head_start=True):
                    for name in best:
                        best[name][run] = found[name][row]
        possible = (best["status"] == Status.INFEASIBLE) & (
            violations.min(axis=1) <= self.tolerance
        )
        best["status"][possible] = Status.NOT_CONVERGED
        return best

    def resume(self, runs: Runs, state: Arrays) -> Arrays:
        """Go on with those that are OK, until each has converged, failed or lost to its rival."""
        going = np.flatnonzero(state["status"] == Status.OK)
        state["status"][going] = Status.NOT_CONVERGED
        rounds, spent = np.zeros((2, runs.count), int)
        allowed = 1 + math.ceil(5 * self.iterations / _ROUNDS)  # For one round.

        def change(index: np.ndarray, step: Callable[[Runs, Arrays], Arrays]) -> Arrays:
            new = step(runs.take(index), {name: array[index] for name, array in state.items()})
            for name in new.keys() & state.keys():
                state[name][index] = new[name]
            return new

        while len(going):  # Each run has its own rounds, and waits for no other's.
            moved = change(going, partial(self._descend, evaluations=allowed))
            spent[going] += np.nan_to_num(moved["spent"]).astype(int)
            ended = going[(moved["done"] == 1) | (spent[going] >= allowed)]
            if len(ended := ended[state["status"][ended] == Status.NOT_CONVERGED]):
                change(ended, self._correct)
                rounds[ended], spent[ended] = rounds[ended] + 1, 0
            going = going[state["status"][going] == Status.NOT_CONVERGED]
            going = going[rounds[going] < _ROUNDS]
        return state

    def _descend(self, runs: Runs, old: Arrays, evaluations: int) -> Arrays:
        """Under the penalty as it stands."""
        added = (old["multipliers"] * old["excess"]).sum(axis=1)
        added += old["penalty"] * self.constraints.plain_penalty(old["excess"])
        # These guesses pin the descent's scale to ours, plus some of what it gains.
        highest = old["objective"] + added + _scale(old) + np.maximum(added, 0)
        aim = np.clip(old["slack"] / 3, 0.7 * self.tolerance, _ROUGH)
        aim[old["behind"]] = _ROUGH  # Enough to tell that its rival has won.
        # Far outside the limits, it takes a closer look to tell whether they can be met at all.
        aim[np.isfinite(old["slack"]) & (old["slack"] > 1)] = _ROUGH / 10
        if self.constraints.windows:
            # The step length that a time got while it had no effect would be far too long.
            old = old | {"lengths": np.ones_like(old["lengths"]) / old["penalty"][:, None]}
        moved = self.solve(
            runs,
            old["x"],
            ["x", "lengths", "spent", "done", "gain", "scale"],
            evaluations=evaluations,
            tolerance=aim,
            rival=-np.inf,
            guessed=np.column_stack([old["lowest"], highest]),
            **{key: old[key] for key in ("lengths", *_PENALTY) if key in old},
        )
        moved["stalled"] = moved.pop("gain") > aim * moved.pop("scale")
        status = np.where(moved["status"] == Status.OK, Status.NOT_CONVERGED, moved["status"])
        return moved | {"x": np.nan_to_num(moved["x"]), "status": status}

    def _correct(self, runs: Runs, old: Arrays) -> Arrays:
        """The end of a round: new multipliers, penalty and status."""
        found = self.solve(runs, old["x"], **{key: old[key] for key in _PENALTY if key in old})
        new = old | _named(found) | {"multipliers": found["last multipliers"]}
        # Where the limits are met, this is no more than the objective.
        merit = found["value"] - (new["multipliers"] * old["margins"]).sum(axis=1)
        new |= self._corrected(new, found) | {"behind": merit >= old["rival"]}
        solved = found["status"] == Status.OK
        new["status"] = np.where(solved, self._status(new), found["status"])
        if self.constraints.windows:
            new["stalled"] = old["stalled"] & (new["status"] == Status.NOT_CONVERGED)
            stop = self.spacing * (self.constraints.points - 1)
            new |= halve_binding(self.constraints, new, found, stop)
        return new

    def _corrected(self, state: Arrays, found: Arrays) -> Arrays:
        """The `slack` is how far the limits are from being just met where they have multipliers."""
        multipliers, gain, scale = state["multipliers"], state["gain"], _scale(state)
        margins, spare = self.constraints.margins(
            state["margins"], state["excess"], found, self.spacing, self.tolerance / 2
        )
        held = np.where(self.constraints.peaks, -1, state["excess"] + state["margins"])
        unsettled = (multipliers * (abs(held) + spare)).sum(axis=1) / scale
        slack = np.maximum(held.max(axis=1), unsettled)
        slow = (slack > state["slack"] / 3) & (slack > self.tolerance / 2)
        slow &= gain / (scale * (1 + unsettled)) < 2 * slack  # Or else the descent is to blame.
        return {
            "margins": margins,
            "penalty": state["penalty"] * np.where(slow, _GROWTH, 1),
            "scale": scale,
            "slack": slack,
            "gap": gain / scale + unsettled,
        }

    def _status(self, state: Arrays) -> np.ndarray:
        gain, violation = state["gain"], state["excess"].max(axis=1)
        beaten = (gain <= _ROUGH * state["scale"]) & state["behind"]
        converged = (state["gap"] <= self.tolerance) & (violation <= 0.9 * self.tolerance)
        # To first order, no change removes the excess, though it outweighs the whole objective.
        worth = (state["multipliers"] * state["excess"]).sum(axis=1)
        hopeless = (violation > self.tolerance) & (worth > 100 * (gain + state["stake"]))
        return np.select(
            [np.isnan(gain), beaten, converged, hopeless],
            [Status.DIVERGED, _BEATEN, Status.OK, Status.INFEASIBLE],
            Status.NOT_CONVERGED,
        )

    def _rank(self, state: Arrays, row: int, *, head_start: bool = False) -> tuple[int, float]:
        """Those that meet the limits by their objective, and then the others by their excess."""
        status, violation = state["status"][row], state["excess"][row].max()
        if status not in _SEARCHED:
            return 2, 0
        if violation > self.tolerance:
            return 1, violation * (1 - head_start * 1e-2) * (1 + (status != Status.INFEASIBLE) / 50)
        margin = self.tolerance * state["scale"][row] * (head_start + 2 * (status == Status.OK))
        return 0, state["objective"][row] - margin


def _named(found: Arrays) -> Arrays:
    return {name: found[key] for key, name in _MEASURED.items()}


def _scale(state: Arrays) -> np.ndarray:
    """The objective's size, but no more than the controls can change it by."""
    size = np.maximum(abs(state["objective"]), state["lowest"] - state["objective"])
    return np.clip(size, 1e-4 * state["stake"], state["stake"])
