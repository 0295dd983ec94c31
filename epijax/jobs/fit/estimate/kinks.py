"""Finishes a descent whose loss has kinks, by a pattern search (Kolda, Lewis and Torczon 2003).

A free value that moves a jump in the model, such as the day of a step change, is felt only by the
row within whose period the jump falls. The loss therefore has a kink at each row's time. A descent
cannot converge on a minimum that lies on a kink, and it can stop on the terrace before one though
the loss falls further on. So the loss is also probed at a distance, along each such value.
"""

from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.fit.box import Box
from epijax.jobs.fit.estimate.loss_scale import LossScale
from epijax.jobs.fit.estimate.search import NEGLIGIBLE, Descend, Held, Points
from epijax.status import Status

# In the unit box, from the nearest to the furthest.
_DISTANCES = 2.0 ** -np.concatenate([[23, 20, 17], np.arange(14, 10, -1), np.arange(10, 0.9, -0.5)])
_DIPS = 3  # The most that are descended from, beside the lowest probe.
_PROMISING = 5.0  # In units of log-likelihood above the point's own loss.
_ALL_PAIRS = 4  # With more values than this, only neighbours are traded against each other.
_MOST_ROUNDS = 30


@dataclass(frozen=True)
class KinkSearch:
    """Improves the ends of descents, and says which of them are minima.

    Attributes:
        evaluate: Takes no step.
        descend: Takes one round of steps.
        converge: Takes as many rounds as the fit allows.
        kinked: Whether each coordinate moves a jump.
    """

    evaluate: Descend
    descend: Descend
    converge: Descend
    box: Box
    kinked: np.ndarray
    scale: LossScale

    def __call__(self, found: Arrays, held: Held, rows: np.ndarray) -> None:
        """Replace these `rows` of the results of a descent by better ones, where there are any.

        A point is converged if no probe is lower, and the other coordinates have converged.
        """
        rows = rows[np.isfinite(found["loss"][rows]) & (self.kinked & ~held[rows]).any(axis=1)]
        for _ in range(_MOST_ROUNDS):
            if not len(rows):
                return
            rows = self._round(found, held, rows)
        found["converged"][rows] = 0

    def _round(self, found: Arrays, held: Held, rows: np.ndarray) -> np.ndarray:
        """Probe around each row's point and descend; return the rows that gained by it."""
        candidates, is_blocked = [], {}
        for row in rows:
            points, is_blocked[row] = self._candidates(found["x"][row], held[row])
            itself = [] if found["converged"][row] == 1 else [found["x"][row]]
            candidates += [(row, point) for point in (*itself, *points)]
        if not candidates:
            return rows[:0]
        owners, starts = (np.array(column) for column in zip(*candidates, strict=True))
        ends = self._descend(starts, held[owners], np.array([is_blocked[row] for row in owners]))
        gained = []
        for row in np.unique(owners):
            loss, own = float(found["loss"][row]), np.flatnonzero(owners == row)
            negligible = NEGLIGIBLE * self.scale.unit(loss)
            # Of two that are as low, the one that has converged is the better.
            ranks = np.nan_to_num(ends["loss"], nan=np.inf) + negligible * (ends["converged"] != 1)
            best = own[ranks[own].argmin()]
            if ranks[best] < loss + negligible * (found["converged"][row] != 1):
                for name, array in ends.items():
                    found[name][row] = array[best]
                if ends["loss"][best] < loss - negligible:
                    gained.append(row)
        return np.array(gained, int)

    def _descend(self, starts: Points, held: Held, is_blocked: np.ndarray) -> Arrays:
        """Descend in all coordinates; where that ends on a kink, go on in the smooth ones.

        A point that `is_blocked`, beside values that cannot be solved, is not shown to be a minimum
        by its probes.
        """
        ends = self.descend(starts, held)
        stuck = np.flatnonzero((ends["status"] == Status.OK) & (ends["converged"] != 1))
        if len(stuck):
            further = self.converge(ends["x"][stuck], held[stuck] | self.kinked)
            further["converged"][is_blocked[stuck]] = 0
            solved = further["status"] == Status.OK
            for name, array in further.items():
                ends[name][stuck[solved]] = array[solved]
        return ends

    def _candidates(self, x: np.ndarray, held: np.ndarray) -> tuple[list[np.ndarray], bool]:
        """Return the probes around `x` worth descending from, and whether a nearest one failed."""
        rays = self._rays(x, np.flatnonzero(self.kinked & ~held))
        points = np.vstack([x, rays.reshape(-1, len(x))])
        probed = self.evaluate(points, np.broadcast_to(held | self.kinked, points.shape))
        losses = np.nan_to_num(probed["loss"], nan=np.inf)
        # What each would come to, were the smooth coordinates fitted again.
        hopes = np.nan_to_num(probed["loss"] - probed["left"], nan=np.inf)
        unit, along = self.scale.unit(losses[0]), hopes[1:].reshape(rays.shape[:2])
        nearer = np.column_stack([np.full(len(along), hopes[0]), along[:, :-1]])
        further = np.column_stack([along[:, 1:], np.full(len(along), np.inf)])
        is_dip = (along < nearer) & (along <= further) & (along < hopes[0] + _PROMISING * unit)
        is_dip &= abs(along - hopes[0]) > NEGLIGIBLE * unit
        dips = 1 + np.flatnonzero(is_dip)
        chosen = set(dips[np.argsort(hopes[dips], kind="stable")[:_DIPS]].tolist())
        if losses.min() < losses[0] - NEGLIGIBLE * unit:
            chosen.add(int(losses.argmin()))
        return [points[index] for index in sorted(chosen)], bool(np.isinf(along[:, 0]).any())

    def _rays(self, x: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Return points by (ray, distance, coordinate), each way along each of the `coordinates`.

        Further rays trade one value against another, as a start against a length, which keeps
        their sum on its kink.
        """
        steps, values = np.array([-_DISTANCES, _DISTANCES]), self.box.values(x)
        rays = {}
        for index in coordinates:
            rays[index] = np.tile(x, (*steps.shape, 1))
            rays[index][..., index] = np.clip(x[index] + steps, 0, 1)
        pairs = pairwise(rays) if len(rays) > _ALL_PAIRS else combinations(rays, 2)
        trades = []
        for first, second in pairs:
            moved = self.box.values(rays[first])
            moved[..., second] -= moved[..., first] - values[first]
            traded = self.box.coordinates(np.clip(moved, self.box.low, self.box.high))
            trades.append(np.where(np.arange(len(x)) == second, traded.clip(0, 1), rays[first]))
        return np.concatenate([*rays.values(), *trades])
