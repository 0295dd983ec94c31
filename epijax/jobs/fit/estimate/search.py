"""The best of many starts, for one run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.fit.estimate.loss_scale import LossScale
from epijax.status import Status

Points = np.ndarray
"""By (point, coordinate of the box)."""
Held = np.ndarray
"""For each of some `Points`, whether each coordinate is to stay as it is."""
Descend = Callable[[Points, Held], Arrays]
"""The results of the fit's kernel after steps from each of some points."""
Minimise = Callable[[Points, Held, int], Arrays]
"""A `Descend` that goes on to a minimum, for so many of the lowest points."""

ROUND = 60  # Evaluations in one descent. A block waits for its slowest start.
_FINALISTS = 16
NEGLIGIBLE = 1e-3  # Of a unit of log-likelihood.


class Optimum(NamedTuple):
    """The best point, and where all the starts ended."""

    status: Status
    x: np.ndarray
    loss: float
    information: np.ndarray
    ends: np.ndarray
    losses: np.ndarray
    informations: np.ndarray


def converge(
    descend: Descend,
    starts: Points,
    held: Held,
    iterations: int,
    most: int,
    scale: LossScale,
) -> Arrays:
    """One round for every start, and more for those of the `most` lowest that are still going.

    The floor of a flat valley may have no lowest point that the solver can resolve. There a start
    has converged once a whole round gained next to nothing, and the slope promises no more.
    """
    found = descend(starts, held)
    for _ in range(iterations // ROUND):
        lowest = np.argsort(found["loss"], kind="stable")[:most]
        going = lowest[found["stuck"][lowest] == 0]
        if not len(going):
            break
        further = descend(found["x"][going], held[going])
        ok = further["status"] == Status.OK
        gain = np.maximum(found["loss"][going] - further["loss"], further["left"])
        flat = ok & (gain <= NEGLIGIBLE * np.array([*map(scale.unit, further["loss"])]))
        found["stuck"][going] = 1
        for name, array in further.items():
            found[name][going[ok]] = array[ok]
        found["converged"][going[flat]] = found["stuck"][going[flat]] = 1
    return found


def multistart(minimise: Minimise, starts: Points, scale: LossScale) -> Optimum:
    """The best converged start, unless an unconverged one is clearly lower."""
    found = minimise(starts, np.zeros(starts.shape, bool), _FINALISTS)
    losses = np.nan_to_num(found["loss"], nan=np.inf, posinf=np.inf)
    settled = np.where(found["converged"] == 1, losses, np.inf)
    best, status = int(settled.argmin()), Status.OK
    if np.isinf(losses).all():
        status = Status(int(np.bincount(found["status"]).argmax()))
    elif not settled[best] - losses.min() <= scale.margin(losses.min()):
        status = Status.NOT_CONVERGED
    ends, informations = found["x"], found["information"]
    return Optimum(status, ends[best], losses[best], informations[best], ends, losses, informations)
