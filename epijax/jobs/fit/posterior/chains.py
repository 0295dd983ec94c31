"""Tuning the chains of one posterior, and running them until they agree."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from epijax.engine.job import Arrays
from epijax.jobs.fit.posterior.sampling import STRETCH, chain_values
from epijax.status import Status

MOST_RHAT = 1.01
LEAST_ESS = 400
MOST_LOST = 0.01
"""The share of transitions that may diverge, and the share that may meet a failed solve."""

_LEAST_JUDGED = 250  # Draws in each chain.
# In standard deviations, at the full step. A third of a turn on average: means gain from going
# further, but spreads lose.
_PATHS = (2.0, 3.8)
_MOST_STEPS = 256
_LONGEST_STEP = 0.9  # What suits the bulk beyond that leaves a chain stuck in the tails.
_WINDOWS = (6, 8, 12, 24)  # Transitions between estimates of the covariance.


class _Effort(NamedTuple):
    acceptance: float
    warm_up: int
    most_thinning: int


_EFFORTS = (_Effort(0.9, 1, 4), _Effort(0.97, 10, 16))


class Draws(NamedTuple):
    """`positions` is by (coordinate, chain, draw). The counts are of transitions after tuning."""

    status: Status
    positions: np.ndarray
    failures: int
    divergences: int


@dataclass
class Chains:
    """They share one scale, step and length of path, so that none waits for another.

    Attributes:
        stretch: Runs the kernel, given the values of each chain.
        positions: By (chain, coordinate).
    """

    stretch: Callable[[Arrays], Arrays]
    rng: np.random.Generator
    positions: np.ndarray
    scale: np.ndarray
    step: float = 0.5

    def draw(self, count: int) -> Draws:
        """`count` from each chain. If they do not agree, they are tuned again with more care."""
        for effort in _EFFORTS:
            self._tune(effort)
            draws = self._sample(count, effort.most_thinning)
            if draws.status == Status.OK:
                break
        return draws

    def _tune(self, effort: _Effort) -> None:
        windows = np.array(_WINDOWS) * max(effort.warm_up, -(-len(self.scale) // 8))
        for window in windows:
            positions = self._advance(window, effort.acceptance)["positions"]
            recent = positions[:, window // 4 :].reshape(-1, len(self.scale))
            # In the old scale's units, so that it stays well conditioned, and shrunk towards it.
            white = np.linalg.solve(self.scale, (recent - recent.mean(axis=0)).T)
            weight = len(white)
            covariance = (white @ white.T + weight * np.eye(weight)) / (len(recent) + weight)
            self.scale = self.scale @ np.linalg.cholesky(covariance)
        self._advance(windows[2], effort.acceptance)

    def _sample(self, count: int, most_thinning: int) -> Draws:
        """The run is doubled in length, and thinned, for as long as that may make it pass."""
        spacing = -(-_LEAST_JUDGED // count)
        parts, thinning = [self._advance(count * spacing)], 1
        while True:
            whole = _joined(parts)
            judged = np.moveaxis(whole["positions"][:, thinning - 1 :: thinning], -1, 0)
            rhat, transitions = np.max(r_hat(judged)), thinning * judged[0].size
            failures, divergences = whole["failures"].sum(axis=0), whole["divergences"].sum()
            # Outside its valid range a value has no density. Any other failure hides some.
            hidden = np.where(np.arange(len(failures)) == Status.INVALID, 0, failures)
            status = Status.NOT_CONVERGED
            if hidden.sum() > MOST_LOST * transitions:
                status = Status(int(hidden.argmax()))
            elif divergences <= MOST_LOST * transitions:
                if rhat <= MOST_RHAT and np.min(effective_size(judged)) >= LEAST_ESS:
                    status = Status.OK
                elif thinning < most_thinning and rhat < 1 + 0.03 * most_thinning / thinning:
                    parts.append(self._advance(count * spacing * thinning))
                    thinning *= 2
                    continue
            kept = judged[..., spacing - 1 :: spacing]
            return Draws(status, kept, int(failures.sum()), int(divergences))

    def _advance(self, transitions: int, acceptance: float = 0.0) -> Arrays:
        """With a rate of `acceptance` to aim at, this is tuning."""
        parts, chains = [], len(self.positions)
        for done in range(0, transitions, STRETCH):
            count = min(STRETCH, transitions - done)
            paths = self.rng.uniform(*_PATHS, count) / max(self.step, _PATHS[1] / _MOST_STEPS)
            lengths = np.maximum(paths + self.rng.random(count), 1).astype(int)
            keys = self.rng.integers(2**32, size=(chains, 2), dtype="u4")
            found = self.stretch(
                chain_values(self.positions, keys, self.scale, self.step, acceptance, lengths)
            )
            parts.append(found | {"positions": found["positions"][:, :count]})
            self.positions = found["positions"][:, count - 1].copy()
            if acceptance:
                self.step = float(np.median(np.minimum(found["step"], _LONGEST_STEP)))
                if found["failures"].sum() > chains * count / 2:  # These teach the step nothing.
                    self.step /= 4
                if (solved := np.isfinite(found["density"])).any():
                    self.positions[~solved] = self.rng.choice(self.positions[solved], sum(~solved))
        return _joined(parts)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised, over the last two axes. NaN if no chain has moved."""
    with np.errstate(all="ignore"):
        return np.asarray(array_stats.rhat(draws))


def effective_size(draws: np.ndarray) -> np.ndarray:
    """Of the bulk, rank-normalised, over the last two axes."""
    with np.errstate(all="ignore"):
        return np.asarray(array_stats.ess(draws))


def _joined(parts: list[Arrays]) -> Arrays:
    counts = {key: np.sum([p[key] for p in parts], axis=0) for key in ("failures", "divergences")}
    return counts | {"positions": np.concatenate([part["positions"] for part in parts], axis=1)}
