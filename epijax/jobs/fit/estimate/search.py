"""Minimises a fit's loss from many starts, and picks the best of them.

The *unit box* is the space of the free values, each rescaled to [0, 1] between its bounds. A
*descent* is the optimiser's path from one start in the box to its *end*. One call of the compiled
optimiser, the *kernel*, advances several descents by a *round* of steps, and takes as long as the
slowest of them. So every start gets one round, and only the *finalists*, the starts with the lowest
losses, get more. Gains in the loss are measured in units of log-likelihood (`loss_scale.py`).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.fit.estimate.loss_scale import LossScale
from epijax.status import Status

BoxPoints = np.ndarray
"""Points of the unit box, by (point, coordinate)."""

Held = np.ndarray
"""By (point, coordinate): whether the search must leave that coordinate as it is."""

NEGLIGIBLE_GAIN = 1e-3
"""A fall in the loss that is too small to pursue, in units of log-likelihood."""

_ROUND_EVALUATIONS = 60  # Of the loss, in one round of the default search.
_FINALISTS = 16  # How many of the lowest starts get more than one round.


class DescentEnds(NamedTuple):
    """Where some descents have got to. Each array has the descents on its first axis.

    Attributes:
        status: How the solves ended. Unless it is OK, the numbers are NaN.
        x: The best point so far.
        loss: The loss at `x`.
        information: The expected Hessian of the loss at `x`, by (coordinate, coordinate).
        remaining_gain: How much further the loss would fall if it were quadratic.
        converged: Whether `x` is a minimum.
        finished: Whether another round is of no use: the descent converged, stalled or failed.
    """

    status: np.ndarray
    x: BoxPoints
    loss: np.ndarray
    information: np.ndarray
    remaining_gain: np.ndarray
    converged: np.ndarray
    finished: np.ndarray

    @classmethod
    def from_results(cls, results: Arrays) -> Self:
        """Read the kernel's results, in which a flag is 0 or 1, or NaN if the solve failed."""
        arrays = {name: results[name] for name in cls._fields}
        flags = {"converged": results["converged"] == 1, "finished": results["finished"] != 0}
        return cls(**arrays | flags)

    def overwrite(self, rows: np.ndarray | int, other: Self, chosen: np.ndarray | int) -> None:
        """Replace the descents at `rows`, in place, by the `chosen` ones of `other`."""
        for array, replacement in zip(self, other, strict=True):
            array[rows] = replacement[chosen]


Descend = Callable[[BoxPoints, Held], DescentEnds]
"""`descend(starts, held)` takes the optimiser's steps from each start."""

Minimise = Callable[[BoxPoints, Held, int], DescentEnds]
"""`minimise(starts, held, finalists)` descends from each start, and the finalists to a minimum."""


class Optimum(NamedTuple):
    """The best of many descents.

    Attributes:
        status: OK if `x` is a minimum and no descent found a clearly lower loss.
        x: The best point of the box.
        loss: The loss at `x`.
        information: The expected Hessian of the loss at `x`.
        ends: Where all the descents ended. The loss of one that failed is infinite.
    """

    status: Status
    x: np.ndarray
    loss: float
    information: np.ndarray
    ends: DescentEnds


class RoundLengths(NamedTuple):
    """The most evaluations of the loss in the first round, and in each of the `later_rounds`."""

    first: int
    later: int
    later_rounds: int

    @classmethod
    def for_search(cls, iterations: int, *, by_optax: bool) -> Self:
        """Divide `iterations`, the user's rough limit on the steps from one start, into rounds.

        Each round starts its optimiser afresh. That costs Levenberg-Marquardt little, but would
        reset the moments and schedules of optax, which therefore takes all its steps in the first
        round. One short round follows, to recognise a flat valley.
        """
        if by_optax:
            return cls(1 + iterations, _ROUND_EVALUATIONS, 1)
        return cls(_ROUND_EVALUATIONS, _ROUND_EVALUATIONS, iterations // _ROUND_EVALUATIONS)


def descend_in_rounds(
    first_round: Descend,
    later_rounds: Sequence[Descend],
    starts: BoxPoints,
    held: Held,
    finalists: int,
    scale: LossScale,
) -> DescentEnds:
    """Give every start the first round, and give the later rounds to the unfinished finalists.

    The floor of a flat valley may have no lowest point that the solver can resolve. There a descent
    has converged once a whole round gained next to nothing, and its gradient promises no more.

    Args:
        finalists: How many of the lowest descents are considered for each later round.
    """
    ends = first_round(starts, held)
    for later_round in later_rounds:
        lowest = np.argsort(ends.loss, kind="stable")[:finalists]
        going = lowest[~ends.finished[lowest]]
        if not len(going):
            break
        further = later_round(ends.x[going], held[going])
        solved = further.status == Status.OK
        gain = np.maximum(ends.loss[going] - further.loss, further.remaining_gain)
        units = np.array([scale.unit(loss) for loss in further.loss])
        is_flat = solved & (gain <= NEGLIGIBLE_GAIN * units)
        ends.finished[going] = True  # One whose round failed stays where it was.
        ends.overwrite(going[solved], further, solved)
        ends.converged[going[is_flat]] = ends.finished[going[is_flat]] = True
    return ends


def multistart(minimise: Minimise, starts: BoxPoints, scale: LossScale) -> Optimum:
    """Minimise from all the starts, and return the lowest end that has converged.

    The status is NOT_CONVERGED if no end converged, or if an end that has not converged is clearly
    lower. If every start failed, the status is their commonest one.
    """
    ends = minimise(starts, np.zeros(starts.shape, bool), _FINALISTS)
    losses = np.nan_to_num(ends.loss, nan=np.inf, posinf=np.inf)
    converged_losses = np.where(ends.converged, losses, np.inf)
    best, status = int(converged_losses.argmin()), Status.OK
    if np.isinf(losses).all():
        status = Status(int(np.bincount(ends.status).argmax()))
    elif not converged_losses[best] - losses.min() <= scale.margin(losses.min()):
        status = Status.NOT_CONVERGED
    ends = ends._replace(loss=losses)
    return Optimum(status, ends.x[best], losses[best], ends.information[best], ends)
