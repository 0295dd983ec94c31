"""The best of several descents, for each run of a chunk."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from epijax.engine.job import Arrays, Runs
from epijax.jobs.control.descents import DescentRunner
from epijax.jobs.control.problem import StartKind
from epijax.status import Status

_LEVELS = np.linspace(0, 1, 17)  # The constant guesses, as shares of each control's range.
_KEPT = ("x", "value", "gradient", "gain", "scale")


def guesses(solve: DescentRunner, runs: Runs, keep: Collection[str]) -> Arrays:
    """Evaluations by run and guess: each of the levels, and last the uncontrolled values."""
    index, origin = np.divmod(np.arange(runs.count * (len(_LEVELS) + 1)), len(_LEVELS) + 1)
    found = solve(runs.take(index), keep=keep, slopes="gradient" in keep, **_at_guess(origin))
    return {key: array.reshape(runs.count, -1, *array.shape[1:]) for key, array in found.items()}


@dataclass(frozen=True)
class Multistart:
    """Starts from the best of a scan of constant controls, and then from up to three others.

    Letting an epidemic run and suppressing it are often both local optima. They lie by the two best
    dips in the scan, or by the bounds.
    """

    solve: DescentRunner
    tolerance: float
    iterations: int

    def __call__(self, runs: Runs) -> Arrays:
        """Each run's best descent, with a status that says whether it converged."""
        scan = guesses(self.solve, runs, ["value"])["value"]
        guessed = np.nan_to_num(
            np.column_stack([f.reduce(scan, axis=1) for f in (np.fmin, np.fmax)])
        )

        def descend(index: np.ndarray, origin: np.ndarray, rival: np.ndarray | float) -> Arrays:
            found = self.solve(
                runs.take(index),
                keep=_KEPT,
                **_at_guess(origin),
                evaluations=1 + self.iterations,
                tolerance=self.tolerance,
                guessed=guessed[index],
                rival=rival,
            )
            return found | {"gap": found["gain"] / found["scale"]}

        scan = np.nan_to_num(scan, nan=np.inf)
        best = descend(every := np.arange(runs.count), scan.argmin(axis=1), np.inf)
        for _ in _LEVELS:  # A guess may have a value and no slope, as sqrt(u) has at 0.
            stuck = every[np.isnan(best["value"]) & (best["status"] == Status.OK)]
            scan[stuck, scan[stuck].argmin(axis=1)] = np.inf
            if not len(stuck := stuck[np.isfinite(scan[stuck]).any(axis=1)]):
                break
            for name, array in descend(stuck, scan[stuck].argmin(axis=1), np.inf).items():
                best[name][stuck] = array
        origins, untried = other_starts(scan)
        index, turn = np.nonzero(untried & (best["status"] == Status.OK)[:, None])
        if len(index):
            rival = np.where(
                self._converged(best), best["value"] - self.tolerance * best["scale"], np.inf
            )
            found = descend(index, origins[index, turn], rival[index])
            for row, run in enumerate(index):
                if self._beats(
                    {k: v[row] for k, v in found.items()}, {k: v[run] for k, v in best.items()}
                ):
                    for name in best:
                        best[name][run] = found[name][row]
        status = np.where(self._converged(best), Status.OK, Status.NOT_CONVERGED)
        status = np.where(np.isnan(best["value"]), Status.DIVERGED, status)
        return best | {"status": np.where(best["status"] == Status.OK, status, best["status"])}

    def _converged(self, descent: Arrays) -> np.ndarray:
        return np.isfinite(descent["value"]) & (descent["gap"] <= self.tolerance)

    def _beats(self, new: Arrays, old: Arrays) -> bool:
        """Whether it is clearly lower, or as low and the only one to have converged."""
        margin = self.tolerance * old["scale"]
        if self._converged(new) and not self._converged(old):
            margin = -margin
        return bool(new["value"] < old["value"] - margin)


def other_starts(scan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each run, the second dip and the two bounds, and whether each is new."""
    values, first = scan[:, : len(_LEVELS)], scan.argmin(axis=1)[:, None]
    inner, places = values[:, 1:-1], np.arange(1, len(_LEVELS) - 1)
    dips = (inner < values[:, :-2]) & (inner <= values[:, 2:]) & (places != first)
    second = places[np.where(dips, inner, np.inf).argmin(axis=1)]
    origins = np.column_stack([second, 0 * second, 0 * second + len(_LEVELS) - 1])
    untried = origins != first
    untried[:, 0] &= dips.any(axis=1)
    return origins, untried


def _at_guess(origin: np.ndarray) -> Arrays:
    start = np.where(origin < len(_LEVELS), StartKind.GIVEN, StartKind.NEAR_UNCONTROLLED)
    return {"x": np.append(_LEVELS, 0)[origin, None], "start": start}
