"""Where the chains start: around each of the optima that may hold a share of the posterior."""

import numpy as np
from scipy.special import logit

from epijax.jobs.fit.box import Box
from epijax.jobs.fit.estimate.search import Optimum
from epijax.jobs.fit.posterior.logits import Logits
from epijax.jobs.fit.priors import Priors
from epijax.jobs.fit.problem import DISPERSION

_LEAST_SHARE = 1e-3  # Of the largest mode's mass.
_SAME, _APART = 0.1, 3.0  # Standard deviations.
_UNIFORM = 12.0  # The precision of a coordinate about which nothing is known.
_TRIALS = 1000


def scatter(
    optimum: Optimum,
    box: Box,
    priors: Priors | None,
    logits: Logits,
    chains: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The chains' positions, and a square root of their covariance within the largest mode.

    Each mode gets its chains whatever its mass. If they cannot pass from one to another, they
    disagree and the run is marked.
    """
    modes = _modes(optimum, box, priors, logits)[:chains]
    starts = [_around(*modes[chain % len(modes)], 0.5, 1, rng)[0] for chain in range(chains)]
    cloud = logits.position(_around(*modes[0], 1, _TRIALS + 10 * len(box.low), rng))
    root = np.linalg.qr(cloud - cloud.mean(axis=0)).R.T / np.sqrt(len(cloud))
    return logits.position(np.array(starts)), root


def _modes(
    optimum: Optimum, box: Box, priors: Priors | None, logits: Logits
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each one's place and a square root of its covariance, by falling mass after Laplace."""
    found: list[tuple[float, np.ndarray, np.ndarray]] = []
    for index in np.flatnonzero(np.isfinite(optimum.losses)):
        x = optimum.ends[index]
        if any(_distance(x, *mode) < _SAME for _, *mode in found):
            continue
        precision = optimum.informations[index] + _UNIFORM * np.eye(len(x))
        size = np.sqrt(np.diag(precision))
        strengths, directions = np.linalg.eigh(precision / size / size[:, None])
        strengths = np.maximum(strengths, 1e-14)
        volume = np.log(box.slopes(x)) @ box.flat({DISPERSION: 0}, 1)
        volume -= np.log(size * np.sqrt(strengths)).sum()
        root = directions / np.sqrt(strengths) / size[:, None]
        if priors:  # One that is infinite on a bound is taken a standard deviation further in.
            sd = np.minimum(np.linalg.norm(root, axis=1), 0.5)
            inner = np.select([x <= 0, x >= 1], [sd, 1 - sd], x)
            on, off = priors.loss(box, priors.inside(box.values(np.array([x, inner]))))
            tails = np.select([x <= 0, x >= 1], [logits.lower, logits.upper], 1)
            volume += on - off + np.log(tails).sum()
        found.append((volume - optimum.losses[index], x, root))
    found.sort(key=lambda mode: -mode[0])
    modes: list[tuple[np.ndarray, np.ndarray]] = []
    for mass, x, root in found:
        if mass < found[0][0] + np.log(_LEAST_SHARE):
            break
        if all(_distance(x, *mode) > _APART for mode in modes):
            modes.append((x, root))
    return modes


def _distance(x: np.ndarray, centre: np.ndarray, root: np.ndarray) -> float:
    return float(np.linalg.norm(np.linalg.solve(root, x - centre)))


def _around(
    x: np.ndarray, root: np.ndarray, spread: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The logits of points that are normal about `x`, and reflected into the box."""
    points = x + spread * rng.normal(size=(count, len(x))) @ root.T
    folded = abs(points) % 2
    return logit(np.clip(np.minimum(folded, 2 - folded), 1e-300, 1 - 1e-15))
