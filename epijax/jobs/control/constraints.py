"""The limits as one vector of constraints, each of which is met where its excess is at most 0."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.engine.job import Arrays
from epijax.jobs.control.limits import LEVEL, Limit
from epijax.numerics.shapes import PerRun, Results
from epijax.optimise import pooling

Vectors = Float[np.ndarray, "runs constraints"]
Columns = Float[Array, "constraints runs"]

_MEMORY = 0.05  # The share of the span over which an excess counts as one and the same.
_WIDEST_MARGIN = 0.1  # Beyond it, the times are too far apart to tell anything.


class _Part(NamedTuple):
    """A limit's "load" or "peak", and its `place` in the vector."""

    limit: Limit
    kind: str
    shape: tuple[int, ...]
    place: slice

    @property
    def key(self) -> str:
        return self.limit.key(self.kind)


@dataclass(frozen=True)
class Constraints:
    """A limit at all times is one for each of the saved times, and one more for its peak.

    A peak has corners where it moves from one hump to another, so it has no weight in the penalty.
    A limit with windows has one constraint for each of those, in place of the saved times.

    Attributes:
        shapes: Those of the limits' strata.
        points: The number of saved times.
    """

    SINGLE: ClassVar = 0.1  # The weight of a lone constraint. Those along the times add up to 1.

    limits: tuple[Limit, ...]
    shapes: tuple[tuple[int, ...], ...]
    points: int

    def excess(self, found: Results) -> Columns:
        loads = [
            jnp.stack([found[key] for key in part.limit.window_keys("peak")])
            if part.limit.windows and part.kind == "load"
            else found[part.key]
            for part in self._parts()
        ]
        return jnp.concatenate([load.reshape(-1, load.shape[-1]) for load in loads]) - LEVEL

    def penalty(self, excess: Columns, old: Columns, weight: PerRun) -> tuple[Columns, PerRun]:
        """The next multipliers, and what the augmented Lagrangian adds to the objective.

        A compartment sums up what the controls did before. A sum of squares over the times would
        thus be stiff against slow changes of a control and slack against quick ones, which takes a
        descent many times the steps. So an excess counts mostly by how it differs from the last.
        """
        found, cost, width = [], jnp.zeros_like(weight), len(weight)
        for limit, kind, _, own in self._parts():
            if kind == "peak":
                found.append(jnp.zeros_like(old[own]))
                continue
            points = self._length(limit)
            smooth = limit.always and not (limit.direct or limit.windows)
            likeness = math.exp(-1 / (_MEMORY * points)) if smooth else 0
            stiffness = weight * self.weights[own.start] * (1 + likeness) / (1 - likeness)
            chains = [a.reshape(points, -1) for a in (stiffness * excess[own], old[own])]
            pooled = jax.vmap(partial(pooling.multipliers, likeness=likeness), 1, (1, 0))
            multipliers, change = pooled(*lax.stop_gradient(chains))
            found.append(multipliers.reshape(-1, width))
            cost += change.reshape(-1, width).sum(axis=0) / stiffness
        new = jnp.concatenate(found)
        return new, (new * excess).sum(axis=0) - cost

    def plain_penalty(self, excess: Float[np.ndarray, "*runs constraints"]) -> np.ndarray:
        """A rough `penalty` of weight 1, without multipliers: half the squares of the excess."""
        return np.maximum(excess, 0) ** 2 @ self.weights / 2

    @property
    def windows(self) -> int:
        """How many windows the limits that have any share, or 0."""
        return max(limit.windows for limit in self.limits)

    @cached_property
    def peaks(self) -> Bool[np.ndarray, " constraints"]:
        return np.concatenate(
            [np.full(math.prod(p.shape), p.kind == "peak") for p in self._parts()]
        )

    @cached_property
    def weights(self) -> Float[np.ndarray, " constraints"]:
        """In the penalty."""
        own = [
            np.full(math.prod(shape), 1 / self._length(limit) if limit.always else self.SINGLE)
            for limit, _, shape, _ in self._parts()
        ]
        return np.where(self.peaks, 0, np.concatenate(own))

    def split(self, vectors: Vectors) -> Arrays:
        """Views, by the keys of the limits' loads and peaks."""
        return {part.key: vectors[:, part.place].reshape(-1, *part.shape) for part in self._parts()}

    def at_saved_times(self, multipliers: Vectors, found: Arrays, spacing: float) -> Arrays:
        """Return the `split` multipliers, with each window's at the times beside its peak.

        `found` has the times of the peaks, and the saved times are `spacing` apart.
        """
        views = self.split(multipliers)
        for limit in (limit for limit in self.limits if limit.windows):
            own = views[limit.key("load")]
            places = np.arange(self.points).reshape(-1, *(1,) * (own.ndim - 2))
            spread = np.zeros((len(own), self.points, *own.shape[2:]))
            for window, key in enumerate(limit.window_keys("peak_time")):
                place = found[key][:, None] / spacing
                shares = np.maximum(1 - abs(places - place), 0)
                spread += shares * own[:, window, None]
            views[limit.key("load")] = spread
        return views

    def margins(
        self, margins: Vectors, excess: Vectors, found: Arrays, spacing: float, allowed: float
    ) -> tuple[Vectors, Vectors]:
        """How far below each limit to stay at the saved times, for it to hold between them.

        Where a peak rises above the times on either side by more than is `allowed`, they keep that
        far below. Also gives how much of each margin was needless, since the peak stayed low.
        """
        margins, spare = margins.copy(), np.zeros_like(margins)
        views, spares, excesses = map(self.split, (margins, spare, excess))
        for limit in (limit for limit in self.limits if limit.always and not limit.windows):
            load, peak = limit.key("load"), excesses[limit.key("peak")][:, None]
            time = found[f"last {limit.key('peak_time')}"][:, None] / spacing
            places = np.arange(self.points).reshape(-1, *(1,) * (peak.ndim - 2))
            beside = abs(places - time) < 1
            rise = peak - np.where(beside, excesses[load], -np.inf).max(axis=1, keepdims=True)
            spares[load][:] = np.clip(-peak, 0, views[load])
            wanted = np.where(beside & (peak > allowed) & (places > 0), rise - allowed / 2, 0)
            views[load][:] = np.clip(wanted, views[load] - spares[load], _WIDEST_MARGIN)
        return margins, spare

    def _length(self, limit: Limit) -> int:
        """Return the number of times, or of windows, at which a limit is held."""
        return (limit.windows or self.points) if limit.always else 1

    def _parts(self) -> Iterator[_Part]:
        start = 0
        for limit, own in zip(self.limits, self.shapes, strict=True):
            along = (self._length(limit), *own)
            shapes = {"load": along, "peak": own} if limit.always else {"load": own}
            for kind, shape in shapes.items():
                yield _Part(limit, kind, shape, slice(start, start := start + math.prod(shape)))
