"""Lays a control problem's limits out as one vector of constraints, and gives their penalty.

A *limit* is an inequality of the spec, such as `I <= capacity` (see `limits.py`). It makes one
*constraint* for each label of its strata and each time at which it is held. A constraint's *excess*
is how far it is over its bound, as a share of the bound, so it is met where that is at most 0.

`excess` and `penalty` are called in the kernel, where the runs are on the last axis. The other
methods serve `lagrangian.py` on the host, where the runs come first.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.engine.job import Arrays
from epijax.jobs.control.limits import OFFSET, Limit
from epijax.numerics.shapes import PerRun, Results
from epijax.optimise.pooling import chain_multipliers

HostRows = Float[np.ndarray, "runs constraints"]
Columns = Float[Array, "constraints runs"]

_CORRELATION_TIME = 0.05  # The share of the span over which an excess counts as one and the same.
_WIDEST_MARGIN = 0.1  # As a share of the bound. Beyond it, the saved times are too far apart.
_WEIGHT_AT_END = 0.1  # Of a limit at the end. The weights of one at all times add up to 1.


class _Part(NamedTuple):
    """One stretch of the vector: a limit's constraints, or its peak over the whole span.

    Attributes:
        shape: By (time or window, *strata) for the constraints of a limit at all times, and
            otherwise by its strata.
    """

    limit: Limit
    kind: Literal["constraint", "peak"]
    shape: tuple[int, ...]
    place: slice

    @property
    def key(self) -> str:
        return self.limit.key(self.kind)


@dataclass(frozen=True)
class Constraints:
    """The layout of the vector.

    A limit at all times has an entry for each saved time, or for each window of time if it has
    windows. It has one more for its exact peak over the whole span. That peak decides whether the
    limit is met. It has a kink where it moves from one hump to another, so it is not penalised.

    Attributes:
        shapes: For each limit, the shape of its strata.
        points: The number of saved times.
    """

    limits: tuple[Limit, ...]
    shapes: tuple[tuple[int, ...], ...]
    points: int

    @property
    def count(self) -> int:
        """The length of the vector."""
        return len(self.weights)

    @property
    def windows(self) -> int:
        """The number of windows, which all the limits that have any share; or 0."""
        return max(limit.windows for limit in self.limits)

    @property
    def peak_time_names(self) -> list[str]:
        """The names of the solver's outputs that say when each limit, or each window, peaks."""
        outputs = [output for limit in self.limits for output in limit.constraint_outputs]
        return [output.name for output in outputs if output.kind == "peak_time"]

    @cached_property
    def is_peak(self) -> Bool[np.ndarray, " constraints"]:
        """Whether each entry is a peak over the whole span."""
        flags = [np.full(math.prod(part.shape), part.kind == "peak") for part in self._parts()]
        return np.concatenate(flags)

    @cached_property
    def weights(self) -> Float[np.ndarray, " constraints"]:
        """Each entry's weight in the penalty."""
        by_part = [
            np.full(math.prod(shape), 1 / self._length(limit) if limit.always else _WEIGHT_AT_END)
            for limit, _, shape, _ in self._parts()
        ]
        return np.where(self.is_peak, 0, np.concatenate(by_part))

    def excess(self, outputs: Results) -> Columns:
        """Return the vector of excesses, from the solver's `outputs`."""
        parts = [
            jnp.stack([outputs[key] for key in part.limit.window_keys("peak")])
            if part.limit.windows and part.kind == "constraint"
            else outputs[part.key]
            for part in self._parts()
        ]
        return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts]) - OFFSET

    def penalty(
        self, excess: Columns, multipliers: Columns, weight: PerRun
    ) -> tuple[Columns, PerRun]:
        """Return the next multipliers, and what the augmented Lagrangian adds to the objective.

        That is the maximum, over new multipliers m >= 0, of m @ excess less a quadratic cost of
        moving them from `multipliers`. The cost falls as the penalty's `weight` grows.

        A compartment sums up what the controls did before. A sum of squares over the times would
        thus be stiff against slow changes of a control and slack against quick ones, which takes a
        descent many times the steps. So neighbouring times are taken to be correlated, and an
        excess counts mostly by how it differs from the one before.
        """
        updated, cost, width = [], jnp.zeros_like(weight), len(weight)
        for limit, kind, _, place in self._parts():
            if kind == "peak":
                updated.append(jnp.zeros_like(multipliers[place]))
                continue
            points = self._length(limit)
            smooth = limit.always and not (limit.direct or limit.windows)
            correlation = math.exp(-1 / (_CORRELATION_TIME * points)) if smooth else 0
            stiffness = weight * self.weights[place.start] * (1 + correlation) / (1 - correlation)
            # One chain along the times for each label and run.
            chains = [
                a.reshape(points, -1) for a in (stiffness * excess[place], multipliers[place])
            ]
            solve_chains = jax.vmap(partial(chain_multipliers, correlation=correlation), 1, (1, 0))
            new, cost_of_moving = solve_chains(*lax.stop_gradient(chains))
            updated.append(new.reshape(-1, width))
            cost += cost_of_moving.reshape(-1, width).sum(axis=0) / stiffness
        new = jnp.concatenate(updated)
        return new, (new * excess).sum(axis=0) - cost

    def plain_penalty(self, excess: Float[np.ndarray, "*runs constraints"]) -> np.ndarray:
        """Return half the weighted squares of the excess: a rough `penalty` of weight 1."""
        return np.maximum(excess, 0) ** 2 @ self.weights / 2

    def by_key(self, vectors: HostRows) -> Arrays:
        """Return views of `vectors` in the shapes of their parts, by each part's `Limit.key`."""
        return {part.key: vectors[:, part.place].reshape(-1, *part.shape) for part in self._parts()}

    def at_saved_times(self, multipliers: HostRows, peak_times: Arrays, spacing: float) -> Arrays:
        """Return the multipliers `by_key`, with each window's shared by the times beside its peak.

        The saved times are `spacing` apart.
        """
        views = self.by_key(multipliers)
        for limit in (limit for limit in self.limits if limit.windows):
            by_window = views[limit.key("constraint")]
            places = np.arange(self.points).reshape(-1, *(1,) * (by_window.ndim - 2))
            by_time = np.zeros((len(by_window), self.points, *by_window.shape[2:]))
            for window, key in enumerate(limit.window_keys("peak_time")):
                peak_place = peak_times[key][:, None] / spacing
                shares = np.maximum(1 - abs(places - peak_place), 0)
                by_time += shares * by_window[:, window, None]
            views[limit.key("constraint")] = by_time
        return views

    def next_margins(
        self,
        margins: HostRows,
        excess: HostRows,
        peak_times: Arrays,
        spacing: float,
        allowed: float,
    ) -> tuple[HostRows, HostRows]:
        """Return how far inside each limit to stay at the saved times, for it to hold between them.

        Where a limit's exact peak has more than the `allowed` excess, the two saved times beside it
        get a margin of about as much as the peak rises above them. Where the peak stayed below the
        limit, the margins shrink by as much.

        Returns:
            The new margins, and how much of each old one was needless.
        """
        margins, needless = margins.copy(), np.zeros_like(margins)
        margins_of, needless_of, excess_of = map(self.by_key, (margins, needless, excess))
        for limit in (limit for limit in self.limits if limit.always and not limit.windows):
            key, peak = limit.key("constraint"), excess_of[limit.key("peak")][:, None]
            peak_place = peak_times[limit.key("peak_time")][:, None] / spacing
            places = np.arange(self.points).reshape(-1, *(1,) * (peak.ndim - 2))
            beside = abs(places - peak_place) < 1
            rise = peak - np.where(beside, excess_of[key], -np.inf).max(axis=1, keepdims=True)
            needless_of[key][:] = np.clip(-peak, 0, margins_of[key])
            wanted = np.where(beside & (peak > allowed) & (places > 0), rise - allowed / 2, 0)
            margins_of[key][:] = np.clip(wanted, margins_of[key] - needless_of[key], _WIDEST_MARGIN)
        return margins, needless

    def _length(self, limit: Limit) -> int:
        """Return the number of times, or of windows, at which a limit is held."""
        return (limit.windows or self.points) if limit.always else 1

    def _parts(self) -> Iterator[_Part]:
        """Yield the stretches of the vector, in order."""
        start = 0
        for limit, strata in zip(self.limits, self.shapes, strict=True):
            shape = (self._length(limit), *strata) if limit.always else strata
            end = start + math.prod(shape)
            yield _Part(limit, "constraint", shape, slice(start, end))
            start = end
            if limit.always:
                end = start + math.prod(strata)
                yield _Part(limit, "peak", strata, slice(start, end))
                start = end
