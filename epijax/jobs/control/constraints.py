"""Lays a control problem's limits out as one vector of constraints, and computes their penalty.

A *limit* is an inequality that the user asks for, such as `I <= capacity` (see `limits.py`), either
at all times (`limit.always`) or at the end. It is enforced by many scalar *constraints*: one for
each *label* (such as an age group) and each *saved time* (a point of the even grid on which the
solver saves the state). If a limit has *windows*, the time span is split into that many intervals,
and the limit's maximum in each window takes the place of the saved times.

A constraint's *excess* is its relative violation, (I - capacity) / capacity, so it is met where the
excess is <= 0. A *run* is one set of the model's values. `excess` and `penalty` are called in
compiled code, with the runs on the last axis. The other methods serve `lagrangian.py` in NumPy,
with the runs on axis 0.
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

_CORRELATION_TIME = 0.05  # Of the excesses in `penalty`, as a fraction of the time span.
_WIDEST_MARGIN = 0.1  # Relative to the bound. Beyond it, the saved times are too far apart.
# The weight in the penalty of a limit at the end. A limit at all times has a total weight of 1.
_WEIGHT_AT_END = 0.1


class _Part(NamedTuple):
    """One slice of the vector: a limit's constraints, or the limit's peak over the whole span.

    Attributes:
        limit: The limit that the slice belongs to.
        kind: Which of the two the slice is.
        shape: The slice unflattened: (times or windows, *strata) for the constraints of a limit at
            all times, and otherwise (*strata,).
        place: Where the slice is in the vector.
    """

    limit: Limit
    kind: Literal["constraint", "peak"]
    shape: tuple[int, ...]
    place: slice

    @property
    def key(self) -> str:
        """The slice's name, such as "peak of limit_0"."""
        return self.limit.key(self.kind)


@dataclass(frozen=True)
class Constraints:
    """The layout of the vector of constraints, and the computations on such vectors.

    For each label, a limit at all times has one entry for each saved time or window, and one more
    entry for its exact peak over the whole span. That peak decides whether the limit is met. It is
    not penalised, since it is not differentiable where two local maxima are equally high.

    Attributes:
        limits: The limits, in the vector's order.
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
        """The number of windows, or 0. All the limits that have windows share the same ones."""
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
        """Return the vector of excesses. The solver's `outputs` hold each plus `OFFSET`."""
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

        The addition is the maximum, over new multipliers m >= 0, of m @ excess less a quadratic
        cost of moving them from `multipliers`. The cost falls as the penalty's `weight` grows.

        A compartment integrates the controls' past. A plain sum of squared excesses would thus
        punish slow changes of a control far more than quick ones, and that poor conditioning costs
        the minimiser many times the steps. So neighbouring times are treated as correlated, and an
        excess counts mostly by how it differs from the excess at the time before. A limit that
        reads a control or Rt directly, has windows, or applies at the end gets the plain sum.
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
        """Return half the weighted sum of squared violations: a rough `penalty` of weight 1."""
        return np.maximum(excess, 0) ** 2 @ self.weights / 2

    def by_key(self, vectors: HostRows) -> Arrays:
        """Return each `_Part` of `vectors` as a writable (runs, *shape) view, by the part's key."""
        return {part.key: vectors[:, part.place].reshape(-1, *part.shape) for part in self._parts()}

    def at_saved_times(self, multipliers: HostRows, peak_times: Arrays, spacing: float) -> Arrays:
        """Return the multipliers `by_key`, with those of windows moved onto the saved times.

        The costate equation needs a multiplier for each saved time. A window's multiplier is split
        linearly between the two saved times on either side of the window's peak.

        Args:
            peak_times: The solver's outputs in `peak_time_names`, each of shape (runs, *strata).
            spacing: The interval between two saved times.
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
        """Return how much to tighten each constraint, so that limits hold between saved times too.

        A *margin* is added to a constraint's excess before it is penalised. If a limit's exact peak
        has more than the `allowed` excess, the saved times on either side of the peak get a margin
        of about as much as the peak rises above them. If the peak is below the bound, all the
        limit's margins shrink by that distance. `peak_times` and `spacing` are as in
        `at_saved_times`.

        Returns:
            The new margins, and how much of each old margin was needless.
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
        """Return the number of times, or of windows, at which a limit is enforced."""
        return (limit.windows or self.points) if limit.always else 1

    def _parts(self) -> Iterator[_Part]:
        """Yield the slices of the vector, in order."""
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
