"""Chooses where the Markov chains start: around each optimum with enough posterior mass.

The *unit box* is the space of the free values, each rescaled to [0, 1] between its bounds. The
optimiser ran from many starts, and left an *end* in the box for each. Around each distinct end the
posterior is approximated by a normal distribution, whose covariance is the inverse of the Fisher
information. That is Laplace's approximation, and it gives each such *mode* a mass.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from epijax.jobs.fit.box import UnitBox
from epijax.jobs.fit.estimate.search import DescentEnds
from epijax.jobs.fit.posterior.logits import Logits
from epijax.jobs.fit.priors import Priors
from epijax.jobs.fit.problem import DISPERSION

_LEAST_SHARE = 1e-3  # A mode with less than this fraction of the largest's mass gets no chain.
_SAME = 0.1  # In standard deviations: an end this near to an earlier one is the same optimum.
_SEPARATE = 3.0  # In standard deviations: a mode this far from the larger ones gets its own chains.
_UNIFORM_PRECISION = 12.0  # One over the variance of a coordinate about which nothing is known.
_START_SPREAD = 0.5  # Of the chains about their modes, in standard deviations.
# A mode's covariance in the chains' coordinates is estimated from at least this many draws.
_COVARIANCE_DRAWS = 1000


class _Mode(NamedTuple):
    """A normal approximation to the posterior around one optimum, in the unit box.

    Attributes:
        log_mass: The log of its posterior mass, up to a constant that all modes share.
        centre: The optimum.
        covariance_root: A matrix L such that the covariance is L L^T.
    """

    log_mass: float
    centre: np.ndarray
    covariance_root: np.ndarray

    def distance_to(self, x: np.ndarray) -> float:
        """Return how many standard deviations the point `x` is from the centre."""
        return float(np.linalg.norm(np.linalg.solve(self.covariance_root, x - self.centre)))

    def draw_logits(self, spread: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points around the mode, and return their logits by (point, coordinate).

        The standard deviations are multiplied by `spread`. Points outside the box are reflected in.
        """
        normal = rng.normal(size=(count, len(self.centre)))
        folded = abs(self.centre + spread * normal @ self.covariance_root.T) % 2
        return logit(np.clip(np.minimum(folded, 2 - folded), 1e-300, 1 - 1e-15))


def place_chains(
    ends: DescentEnds,
    box: UnitBox,
    priors: Priors | None,
    logits: Logits,
    chains: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the chains' first positions, and a square root of the largest mode's covariance.

    Both are in the chains' unbounded coordinates, which `logits` maps to the box. The positions are
    by (chain, coordinate). The modes take turns to get a chain, whatever their masses. If the
    chains cannot pass from one mode to another, they disagree and the fit is reported as not
    converged.
    """
    modes = _separate_modes(ends, box, priors, logits)[:chains]
    starts = [
        modes[chain % len(modes)].draw_logits(_START_SPREAD, 1, rng)[0] for chain in range(chains)
    ]
    cloud = logits.to_position(modes[0].draw_logits(1, _COVARIANCE_DRAWS + 10 * box.size, rng))
    covariance_root = np.linalg.qr(cloud - cloud.mean(axis=0)).R.T / np.sqrt(len(cloud))
    return logits.to_position(np.array(starts)), covariance_root


def _separate_modes(
    ends: DescentEnds, box: UnitBox, priors: Priors | None, logits: Logits
) -> list[_Mode]:
    """Return the modes that are well apart and have enough mass, the largest first."""
    distinct: list[_Mode] = []
    for x, loss, information in zip(ends.x, ends.loss, ends.information, strict=True):
        if np.isfinite(loss) and not any(mode.distance_to(x) < _SAME for mode in distinct):
            distinct.append(_laplace_approximation(x, loss, information, box, priors, logits))
    distinct.sort(key=lambda mode: -mode.log_mass)
    separate: list[_Mode] = []
    for mode in distinct:
        if mode.log_mass < distinct[0].log_mass + np.log(_LEAST_SHARE):
            break
        if all(larger.distance_to(mode.centre) > _SEPARATE for larger in separate):
            separate.append(mode)
    return separate


def _laplace_approximation(
    x: np.ndarray,
    loss: float,
    information: np.ndarray,
    box: UnitBox,
    priors: Priors | None,
    logits: Logits,
) -> _Mode:
    """Return the mode at `x`. Its mass is the density there times its volume in the free values."""
    precision = information + _UNIFORM_PRECISION * np.eye(len(x))
    norms = np.sqrt(np.diag(precision))
    eigenvalues, eigenvectors = np.linalg.eigh(precision / norms / norms[:, None])
    eigenvalues = np.maximum(eigenvalues, 1e-14)
    covariance_root = eigenvectors / np.sqrt(eigenvalues) / norms[:, None]
    # The dispersion, a negative binomial size, has a flat prior in its coordinate. For the other
    # coordinates, volume is measured in the free values.
    log_volume = np.log(box.derivatives(x)) @ box.per_coordinate({DISPERSION: 0}, 1)
    log_volume -= np.log(norms * np.sqrt(eigenvalues)).sum()
    if priors:
        # A prior's density may be infinite on a bound. So for a mode on a bound, the prior is
        # evaluated a standard deviation inside, and its tail's length counts towards the volume.
        on_bounds = [x <= 0, x >= 1]
        sd = np.minimum(np.linalg.norm(covariance_root, axis=1), 0.5)
        further_in = np.select(on_bounds, [sd, 1 - sd], x)
        values = priors.off_the_bounds(box.values(np.array([x, further_in])))
        loss_on_bound, loss_further_in = priors.loss(box, values)
        tails = np.select(on_bounds, [logits.lower_stretch, logits.upper_stretch], 1)
        log_volume += loss_on_bound - loss_further_in + np.log(tails).sum()
    return _Mode(log_volume - loss, x, covariance_root)
