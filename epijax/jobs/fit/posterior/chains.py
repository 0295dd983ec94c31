"""Warms up the Markov chains of one posterior, and runs them until they agree.

This code runs on NumPy. The *kernel* is the compiled Hamiltonian Monte Carlo of `hamiltonian.py`,
and one call of it makes a *segment*: a batch of transitions of every chain. Each transition follows
a *path* of leapfrog steps, and each step *solves* (integrates) the epidemic model, which may fail
with a `Status`. A *position* is the free values in the unbounded coordinates of `logits.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from epijax.engine.job import Arrays
from epijax.jobs.fit.posterior.sampling import SEGMENT_TRANSITIONS, SegmentInputs
from epijax.status import Status

# The chains *pass* if they meet these three limits.
_LARGEST_R_HAT = 1.01
_LEAST_EFFECTIVE_SIZE = 400
_MOST_LOST = 0.01  # The fraction of transitions that may diverge; likewise for failed solves.

_LEAST_JUDGED = 250  # Draws in each chain. With fewer, R-hat is too noisy to judge by.
# The range of a path's length, in standard deviations, at the full step size. That is a third of an
# orbit on average: estimates of means gain from going further, but those of spreads lose.
_PATH_LENGTHS = (2.0, 3.8)
_MOST_LEAPFROG_STEPS = 256  # In one transition.
_LARGEST_STEP_SIZE = 0.9  # A larger one may suit the bulk, but leaves a chain stuck in the tails.
_WINDOWS = (6, 8, 12, 24)  # Warm-up transitions before each new estimate of the covariance.


class _Effort(NamedTuple):
    """How hard one attempt at sampling tries.

    Attributes:
        target_acceptance: The rate of acceptance that the step size is adapted to.
        warm_up_factor: The least factor by which the `_WINDOWS` are lengthened.
        most_thinning: The largest factor by which the chains may be lengthened and thinned.
    """

    target_acceptance: float
    warm_up_factor: int
    most_thinning: int


_EFFORTS = (_Effort(0.9, 1, 4), _Effort(0.97, 10, 16))


class Segment(NamedTuple):
    """Some transitions of every chain. Each array has the chains on its first axis.

    Attributes:
        positions: The position after each transition, by (chain, transition, coordinate).
        divergences: How many transitions diverged.
        failures: How many transitions met a failed solve, by (chain, status of that solve).
        log_density: The log density at the last position, or -inf if it could not be solved.
        step_size: The step size that each chain has adapted to.
    """

    positions: np.ndarray
    divergences: np.ndarray
    failures: np.ndarray
    log_density: np.ndarray
    step_size: np.ndarray


class ChainDraws(NamedTuple):
    """The draws of all chains after warm-up.

    Attributes:
        status: OK if the chains passed. Otherwise NOT_CONVERGED, or, if too many solves failed, the
            commonest status of those solves.
        positions: By (coordinate, chain, draw).
        failures: How many transitions met a failed solve.
        divergences: How many transitions diverged.
    """

    status: Status
    positions: np.ndarray
    failures: int
    divergences: int


@dataclass
class Chains:
    """The chains of one posterior.

    They share one covariance, step size and length of path, so that none waits for another.

    Attributes:
        run_kernel: Makes one segment, and returns arrays named as the fields of `Segment`.
        rng: The source of the paths' lengths and of the kernel's random keys.
        positions: Where each chain is now, by (chain, coordinate).
        covariance_root: A square root of the posterior's covariance, as estimated so far.
        step_size: The leapfrog step, in standard deviations of that covariance.
    """

    run_kernel: Callable[[SegmentInputs], Arrays]
    rng: np.random.Generator
    positions: np.ndarray
    covariance_root: np.ndarray
    step_size: float = 0.5

    def draw(self, count: int) -> ChainDraws:
        """Warm up and take `count` draws from each chain. If they fail, retry with more care."""
        for effort in _EFFORTS:
            self._warm_up(effort)
            draws = self._sample(count, effort.most_thinning)
            if draws.status == Status.OK:
                break
        return draws

    def _warm_up(self, effort: _Effort) -> None:
        """Adapt the step size, and estimate the covariance from all chains after each window."""
        size = len(self.covariance_root)
        windows = np.array(_WINDOWS) * max(effort.warm_up_factor, ceil(size / 8))
        for window in windows:
            positions = self._advance(window, effort.target_acceptance).positions
            recent = positions[:, window // 4 :].reshape(-1, size)
            # The new covariance is taken in units of the old one, so that it stays well
            # conditioned. It is shrunk towards the old, which counts as `size` draws.
            whitened = np.linalg.solve(self.covariance_root, (recent - recent.mean(axis=0)).T)
            covariance = (whitened @ whitened.T + size * np.eye(size)) / (len(recent) + size)
            self.covariance_root = self.covariance_root @ np.linalg.cholesky(covariance)
        self._advance(windows[2], effort.target_acceptance)  # For the last covariance's step size.

    def _sample(self, count: int, most_thinning: int) -> ChainDraws:
        """Take `count` draws from each chain, and judge them.

        If the chains nearly pass, their length is doubled and they are thinned to the same `count`.
        That is repeated up to a thinning of `most_thinning`.
        """
        judged_per_kept = ceil(_LEAST_JUDGED / count)
        whole, thinning = self._advance(count * judged_per_kept), 1
        while True:
            judged = np.moveaxis(whole.positions[:, thinning - 1 :: thinning], -1, 0)
            worst_r_hat = np.max(r_hat(judged))
            most_lost = _MOST_LOST * (thinning * judged[0].size)
            failures, divergences = whole.failures.sum(axis=0), whole.divergences.sum()
            # INVALID means a value outside its valid range, where the density really is 0. Any
            # other failure hides a part of the posterior.
            hiding = np.where(np.arange(len(failures)) == Status.INVALID, 0, failures)
            status = Status.NOT_CONVERGED
            if hiding.sum() > most_lost:
                status = Status(int(hiding.argmax()))
            elif divergences <= most_lost:
                agree = worst_r_hat <= _LARGEST_R_HAT
                within_reach = worst_r_hat < 1 + 0.03 * most_thinning / thinning
                if agree and np.min(effective_size(judged)) >= _LEAST_EFFECTIVE_SIZE:
                    status = Status.OK
                elif thinning < most_thinning and within_reach:
                    whole = _joined([whole, self._advance(count * judged_per_kept * thinning)])
                    thinning *= 2
                    continue
            kept = judged[..., judged_per_kept - 1 :: judged_per_kept]
            return ChainDraws(status, kept, int(failures.sum()), int(divergences))

    def _advance(self, transitions: int, target_acceptance: float = 0.0) -> Segment:
        """Make this many transitions of every chain. A target acceptance > 0 means warm-up."""
        segments = []
        for done in range(0, transitions, SEGMENT_TRANSITIONS):
            segment = self._run_segment(
                min(SEGMENT_TRANSITIONS, transitions - done), target_acceptance
            )
            segments.append(segment)
            self.positions = segment.positions[:, -1].copy()
            if target_acceptance:
                self._adapt_to(segment)
        return _joined(segments)

    def _run_segment(self, transitions: int, target_acceptance: float) -> Segment:
        """Call the kernel once, with a random length of path for each transition."""
        least_step_size = _PATH_LENGTHS[1] / _MOST_LEAPFROG_STEPS
        steps = self.rng.uniform(*_PATH_LENGTHS, transitions) / max(self.step_size, least_step_size)
        whole_steps = np.maximum(steps + self.rng.random(transitions), 1).astype(int)
        inputs = SegmentInputs(
            position=self.positions,
            key=self.rng.integers(2**32, size=(len(self.positions), 2), dtype="u4"),
            covariance_root=self.covariance_root,
            step_size=self.step_size,
            target_acceptance=target_acceptance,
            leapfrog_steps=whole_steps,
        )
        results = self.run_kernel(inputs)
        segment = Segment(*(results[name] for name in Segment._fields))
        return segment._replace(positions=segment.positions[:, :transitions])

    def _adapt_to(self, segment: Segment) -> None:
        """Pool the chains' step sizes after a warm-up segment.

        A chain at a position where the model cannot be solved is moved to another chain's position.
        """
        self.step_size = float(np.median(np.minimum(segment.step_size, _LARGEST_STEP_SIZE)))
        chains, transitions, _ = segment.positions.shape
        if segment.failures.sum() > chains * transitions / 2:
            self.step_size /= 4  # The kernel's adaptation ignores failed transitions.
        solved = np.isfinite(segment.log_density)
        if solved.any():
            self.positions[~solved] = self.rng.choice(self.positions[solved], sum(~solved))


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the rank-normalised R-hat of draws by (..., chain, draw); NaN if none has moved."""
    with np.errstate(all="ignore"):
        return np.asarray(array_stats.rhat(draws))


def effective_size(draws: np.ndarray) -> np.ndarray:
    """Return the rank-normalised bulk effective sample size of draws by (..., chain, draw)."""
    with np.errstate(all="ignore"):
        return np.asarray(array_stats.ess(draws))


def _joined(segments: Sequence[Segment]) -> Segment:
    """Return consecutive segments as one."""
    return segments[-1]._replace(
        positions=np.concatenate([segment.positions for segment in segments], axis=1),
        divergences=np.sum([segment.divergences for segment in segments], axis=0),
        failures=np.sum([segment.failures for segment in segments], axis=0),
    )
