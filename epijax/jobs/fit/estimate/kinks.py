"""Finishes a descent whose loss has kinks, by a pattern search (Kolda, Lewis and Torczon 2003).

A free value that moves a jump in the model, such as the day of a step change, puts kinks in the
loss. With weekly counts, the slope changes whenever the day passes from one week into the next. A
*descent* is the gradient-based optimiser's path from one start to its *end*. It cannot converge on
a minimum that lies on a kink, and it can stop on a level stretch though the loss falls further on.

So the loss is also evaluated at *probes*, which lie at a range of distances along *rays* from the
end of a descent. A *dip* is a probe that is lower than its neighbours on its ray. The descent goes
on from the best dips. All points are in the unit box (`../box.py`), where each free value is
rescaled to a *coordinate* in [0, 1]. `held` flags the coordinates that must not move.
"""

from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from epijax.jobs.fit.box import UnitBox
from epijax.jobs.fit.estimate.loss_scale import LossScale
from epijax.jobs.fit.estimate.search import NEGLIGIBLE_GAIN, BoxPoints, Descend, DescentEnds, Held
from epijax.status import Status

# The probes' distances in the unit box, from a ten-millionth to a half.
_DISTANCES = 2.0 ** -np.concatenate([[23, 20, 17], np.arange(14, 10, -1), np.arange(10, 0.9, -0.5)])
_MOST_DIPS = 3  # How many dips start a new descent, in addition to the lowest probe.
_PROMISING = 5.0  # In units of log-likelihood: a dip this far above the end is not worth a descent.
# With up to this many coordinates that move jumps, every pair gets a ray. With more, only
# consecutive coordinates are paired.
_MOST_FULLY_PAIRED = 4
_MOST_PASSES = 30  # Of probing and descending. An end that still gains then has not converged.


class _Probing(NamedTuple):
    """What the probes around one point showed.

    Attributes:
        starts: The probes that are worth descending from.
        is_beside_failure: Whether one of the nearest probes could not be solved.
    """

    starts: list[np.ndarray]
    is_beside_failure: bool


@dataclass(frozen=True)
class KinkSearch:
    """Improves the ends of descents, and says which of them are minima.

    Attributes:
        evaluate: Evaluates the loss at some points, and takes no step.
        one_round: Takes one round of the optimiser's steps, a fixed budget, from some points.
        all_rounds: Takes as many rounds as the fit allows.
        box: The map between coordinates and free values.
        moves_a_jump: Whether each coordinate moves a jump. The remaining coordinates are *smooth*.
        scale: Converts changes in the loss to units of log-likelihood.
    """

    evaluate: Descend
    one_round: Descend
    all_rounds: Descend
    box: UnitBox
    moves_a_jump: np.ndarray
    scale: LossScale

    def improve(self, ends: DescentEnds, held: Held, chosen: np.ndarray) -> None:
        """Run the pattern search from the ends at the indices `chosen`; update `ends` in place.

        An end has converged if no probe is lower, and the smooth coordinates have converged.
        """
        can_move_a_jump = (self.moves_a_jump & ~held[chosen]).any(axis=1)
        chosen = chosen[np.isfinite(ends.loss[chosen]) & can_move_a_jump]
        for _ in range(_MOST_PASSES):
            if not len(chosen):
                return
            chosen = self._improve_once(ends, held, chosen)
        ends.converged[chosen] = False

    def _improve_once(self, ends: DescentEnds, held: Held, chosen: np.ndarray) -> np.ndarray:
        """Probe around each chosen end and descend, in place; return the indices that gained."""
        starts, parents, beside_failure = [], [], []
        for index in chosen:
            probing = self._probe(ends.x[index], held[index])
            itself = [] if ends.converged[index] else [ends.x[index]]
            for start in (*itself, *probing.starts):
                starts.append(start)
                parents.append(index)
                beside_failure.append(probing.is_beside_failure)
        if not starts:
            return chosen[:0]
        further = self._descend(np.array(starts), held[parents], np.array(beside_failure))
        further_losses = np.nan_to_num(further.loss, nan=np.inf)

        gained = []
        for index in np.unique(parents):
            loss = float(ends.loss[index])
            negligible = NEGLIGIBLE_GAIN * self.scale.unit(loss)
            # Of two ends that are as low, the one that has converged is the better.
            ranks = further_losses + negligible * ~further.converged
            children = np.flatnonzero(np.array(parents) == index)
            best = children[ranks[children].argmin()]
            if ranks[best] < loss + negligible * (not ends.converged[index]):
                ends.overwrite(index, further, best)
                if further.loss[best] < loss - negligible:
                    gained.append(index)
        return np.array(gained, int)

    def _descend(self, starts: BoxPoints, held: Held, beside_failure: np.ndarray) -> DescentEnds:
        """Descend in all coordinates; where that stalls on a kink, go on in the smooth ones.

        Args:
            beside_failure: Whether each start came from a point beside values that cannot be
                solved. Probes cannot show that such a point is a minimum, so if its descent stalls
                it is not counted as converged.
        """
        ends = self.one_round(starts, held)
        stalled = np.flatnonzero((ends.status == Status.OK) & ~ends.converged)
        if len(stalled):
            further = self.all_rounds(ends.x[stalled], held[stalled] | self.moves_a_jump)
            further.converged[beside_failure[stalled]] = False
            solved = further.status == Status.OK
            ends.overwrite(stalled[solved], further, solved)
        return ends

    def _probe(self, x: np.ndarray, held: np.ndarray) -> _Probing:
        """Evaluate the probes around the point `x`, and choose the best dips and the lowest."""
        rays = self._rays(x, np.flatnonzero(self.moves_a_jump & ~held))
        points = np.vstack([x, rays.reshape(-1, len(x))])
        probed = self.evaluate(points, np.broadcast_to(held | self.moves_a_jump, points.shape))
        losses = np.nan_to_num(probed.loss, nan=np.inf)
        unit = self.scale.unit(losses[0])
        # The loss that each point would come to, were the smooth coordinates fitted again.
        refitted = np.nan_to_num(probed.loss - probed.remaining_gain, nan=np.inf)
        at_x, on_rays = refitted[0], refitted[1:].reshape(rays.shape[:2])

        nearer = np.column_stack([np.full(len(on_rays), at_x), on_rays[:, :-1]])
        further = np.column_stack([on_rays[:, 1:], np.full(len(on_rays), np.inf)])
        is_dip = (on_rays < nearer) & (on_rays <= further) & (on_rays < at_x + _PROMISING * unit)
        is_dip &= abs(on_rays - at_x) > NEGLIGIBLE_GAIN * unit
        dips = 1 + np.flatnonzero(is_dip)
        chosen = set(dips[np.argsort(refitted[dips], kind="stable")[:_MOST_DIPS]].tolist())
        if losses.min() < losses[0] - NEGLIGIBLE_GAIN * unit:
            chosen.add(int(losses.argmin()))
        starts = [points[index] for index in sorted(chosen)]
        return _Probing(starts, is_beside_failure=bool(np.isinf(on_rays[:, 0]).any()))

    def _rays(self, x: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Return probes by (ray, distance, coordinate), each way along each of the `coordinates`.

        Further rays raise one value and lower another, keeping their sum. So a lockdown's first day
        and its length can change while its last day stays on a kink.
        """
        steps, values = np.array([-_DISTANCES, _DISTANCES]), self.box.values(x)
        rays = {}
        for index in coordinates:
            rays[index] = np.tile(x, (*steps.shape, 1))
            rays[index][..., index] = np.clip(x[index] + steps, 0, 1)
        pairs = pairwise(rays) if len(rays) > _MOST_FULLY_PAIRED else combinations(rays, 2)
        trades = []
        for first, second in pairs:
            moved = self.box.values(rays[first])
            moved[..., second] -= moved[..., first] - values[first]
            traded = self.box.coordinates(np.clip(moved, self.box.low, self.box.high))
            trades.append(np.where(np.arange(len(x)) == second, traded.clip(0, 1), rays[first]))
        return np.concatenate([*rays.values(), *trades])
