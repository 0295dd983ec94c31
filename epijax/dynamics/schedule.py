"""Parameters that change at times known in advance, for runs that are solved side by side.

For example, beta is 0.3 from day 0 and 0.1 from day 20. A `Schedule` is constant or linear between
its times. All its times but the first are its *edges*, here day 20. The solver ends a step on each
edge, and gives the step the one smooth `Piece` that is in force during it. The runs are on the last
axis of an array; `#runs` in a shape is 1 if they all share a value.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from epijax.dynamics.problem import NEVER
from epijax.numerics.shapes import Quantity, Scalar, Time
from epijax.pytree import pytree, static

_SHORT = 64  # Up to so many times, looking at all of them is quicker than bisecting.


@pytree
class Piece:
    """One smooth piece of a schedule, continued past its ends: value + slope (t - start).

    A constant piece has neither `slope` nor `start`.
    """

    value: Quantity
    slope: Quantity | None = None
    start: Float[Array, " #runs"] | None = None

    def piece(self, t: Time) -> "Piece":
        """Return this piece, so that it can stand wherever a whole `Schedule` does."""
        return self

    def value_at(self, t: Time) -> Quantity:
        """Return the parameter's value at time `t`."""
        if self.slope is None or self.start is None:
            return self.value
        return self.value + self.slope * (t - self.start)


@pytree
class Schedule:
    """A parameter that is `values[i]` from `times[i]` on, or with `linear` passes through them.

    Attributes:
        times: Not decreasing, and the first is <= the start of the solve. They have an axis of runs
            if they are to be differentiated, or differ between runs. Times of `NEVER` at the end
            pad the schedule, so that schedules of like length share a compiled program.
        jumps: Whether it may jump though it is linear, where a time is repeated.
        even: Whether the times are evenly spaced from 0, so that none has to be searched for.
        movers: For each time, an ID of the expression that gives it, such as `onset`, or 0 if the
            time is the same in all runs. Equal IDs mean edges that always move together. It is
            empty if no time differs between runs.
    """

    times: Float[Array, "entries *runs"]
    values: Float[Array, "entries *strata #runs"]
    linear: bool = static(default=False)
    jumps: bool = static(default=False)
    even: bool = static(default=False)
    movers: tuple[int, ...] = static(default=())

    def piece(self, t: Scalar) -> Piece:
        """Return the piece in force just after `t`."""
        index = self._index(t)
        if self.even and self.linear:
            index = jnp.minimum(index, len(self.times) - 2)
            start, end = self.times[index], self.times[index + 1]
            value, following = _entry_and_next(self.values, index)
            return Piece(value, (following - value) / (end - start), start[None])
        return self.piece_from(index)

    def piece_from(self, index: Int[Array, "*runs"]) -> Piece:
        """Return the piece that starts at `times[index]`."""
        value = self.value(index)
        if not self.linear:
            return Piece(value)
        after = jnp.minimum(index + 1, len(self.times) - 1)
        start, end = self.time(index), self.time(after)
        sloping = (end > start) & (end < NEVER)  # After the last time, it is constant.
        rise = jnp.where(sloping, self.value(after) - value, 0)
        return Piece(value, rise / jnp.where(sloping, end - start, 1), start)

    def time(self, index: Int[Array, "*runs"]) -> Float[Array, " #runs"]:
        """Return the time at `index`, which may differ between runs."""
        return self._entry(self.times.reshape(len(self.times), -1), index)

    def value(self, index: Int[Array, "*runs"]) -> Quantity:
        """Return the value at `index`, which may differ between runs."""
        return self._entry(self.values, index)

    def next_edge(self, t: Scalar) -> Scalar:
        """Return the earliest time after `t` that any run has, or infinity."""
        if self.times.ndim == 2 or len(self.times) <= _SHORT:
            return jnp.where(self.times > t, self.times, jnp.inf).min()
        edge = self.times.at[self._index(t) + 1].get(mode="clip")
        return jnp.where(edge > t, edge, jnp.inf)

    def has_edge(self, t: Scalar) -> Bool[Array, ""]:
        """Return whether any run has an edge exactly at `t`."""
        if self.times.ndim == 2 or len(self.times) <= _SHORT:
            return (self.times[1:] == t).any()
        return self.times[self._index(t)] == t

    def _index(self, t: Scalar) -> Int[Array, "*runs"]:
        """Return the index of the last time that is <= `t`, or 0 if there is none."""
        if self.even:
            nearest = jnp.clip(t / self.times[1] + 0.5, 0, len(self.times) - 1).astype(jnp.int32)
            return jnp.maximum(nearest - (self.times[nearest] > t), 0)
        if self.times.ndim == 2 or len(self.times) <= _SHORT:
            return jnp.sum(self.times[1:] <= t, axis=0)
        return jnp.searchsorted(self.times[1:], t, side="right", method="scan_unrolled")

    @staticmethod
    def _entry(table: Float[Array, "entries *any"], index: Int[Array, "*runs"]) -> Quantity:
        """Return the table's entry at one index for all runs, or at each run's own."""
        if not index.ndim:
            return table[index]
        index = index.reshape((1,) * (table.ndim - 1) + (-1,))
        return jnp.take_along_axis(table, index, axis=0, mode="clip")[0]

    def piece_over_step(self, t0: Scalar, t1: Scalar) -> Piece:
        """Return one piece for a step from `t0` to `t1` that may have edges within it.

        It is the mean value over the step, or for a linear schedule the piece at the step's middle.
        """
        if self.linear:
            return self.piece((t0 + t1) / 2)
        edges = self._times_like_values[1:]
        # `reached` is the fraction of the step that lies after each edge.
        # An edge on the boundary of two steps has its whole derivative in the later one.
        reached = jnp.where(edges < t0, 1, jnp.where(edges < t1, (t1 - edges) / (t1 - t0), 0))
        weights = -jnp.diff(reached, axis=0, prepend=1.0, append=0.0)
        return Piece((weights * self.values).sum(axis=0))

    def shortest_piece(self, stop: Scalar) -> Time:
        """Return the least length of the pieces that start before `stop`, or infinity if none.

        Pieces of length 0 do not count, nor does the endless piece after the last time.
        """
        lengths = jnp.diff(self.times, axis=0)
        counts = (lengths > 0) & (self.times[:-1] < stop)
        return jnp.where(counts, lengths, jnp.inf).min(axis=0, initial=jnp.inf)

    @property
    def padding(self) -> Bool[Array, "entries *strata #runs"]:
        """Whether each entry only pads the schedule, in a shape that broadcasts with `values`."""
        return self._times_like_values >= NEVER

    @property
    def _times_like_values(self) -> Float[Array, "entries *strata #runs"]:
        """The times, in a shape that broadcasts with `values`."""
        return self.times.reshape(len(self.times), *(1,) * (self.values.ndim - 2), -1)


@jax.custom_jvp
def _entry_and_next(
    table: Float[Array, "entries *any"], index: Int[Array, ""]
) -> tuple[Quantity, Quantity]:
    """Return the table's entries at `index` and `index + 1`, with a derivative that is quick."""
    return table[index], table[index + 1]


@_entry_and_next.defjvp
def _entry_and_next_jvp(primals: PyTree, tangents: PyTree) -> tuple[tuple, tuple]:
    """Return the entries, and their tangents as sums of the table's tangent under a mask.

    In reverse mode a step is then one plain pass over the table, and not a scatter. The division
    by 1 is there because XLA never repeats a division: without it, XLA would work out all that
    leads to an entry's cotangent again for every entry of the table.
    """
    table, index = primals
    pair = _entry_and_next(table, index)
    places = jnp.arange(len(table), dtype=index.dtype).reshape(-1, *(1,) * (table.ndim - 1))
    masks = ((places == place).astype(table.dtype) for place in (index, index + 1))
    return pair, tuple((mask * tangents[0]).sum(axis=0) / (1 + 0 * pair[0]) for mask in masks)
