"""A stretch of the chains, as its kernel takes it."""

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.fit.posterior.logits import Logits
from epijax.jobs.fit.problem import FitProblem
from epijax.pytree import pytree

CHAINS = 16
STRETCH = 64
"""The most transitions in one call."""

# Among the values of a chain. `Logits` maps its position to the box.
POSITION = "chain.position"
SCALE = "chain.scale"  # A square root of the covariance that it is to expect.
STEP = "chain.step"
LENGTHS = "chain.lengths"  # The leapfrog steps in each transition, and then zeros.
TARGET = "chain.target"  # The rate of acceptance that the step adapts to, or 0 to keep it.
KEY = "chain.key"


@pytree
class Sampling:
    """`handed_on` says for each status whether a later method takes a chain that meets it."""

    fit: FitProblem
    logits: Logits
    handed_on: np.ndarray


def chain_values(
    positions: np.ndarray,
    keys: np.ndarray,
    scale: np.ndarray,
    step: float,
    target: float,
    lengths: np.ndarray,
) -> Arrays:
    """Each chain has its own position and key, and shares the rest."""
    lengths = np.pad(lengths, (0, STRETCH - len(lengths)))
    shared = {SCALE: scale, STEP: np.array(step), TARGET: np.array(target), LENGTHS: lengths}
    each = {name: np.broadcast_to(own, (len(keys), *own.shape)) for name, own in shared.items()}
    return each | {POSITION: positions, KEY: keys}
