"""Parameters that change over time."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array


class Piece(eqx.Module):
    """One smooth piece of a schedule, continued past its ends."""

    value: Array
    slope: Array | None = None
    start: Array | None = None

    def piece(self, t: Array) -> "Piece":
        return self

    def at(self, t: Array) -> Array:
        if self.slope is None or self.start is None:
            return self.value
        return self.value + self.slope * (t - self.start)


class Schedule(eqx.Module):
    """A parameter that is `values[i]` from `times[i]` on, or with `linear` passes through them.

    Attributes:
        times: Not decreasing, from 0. Shape (edges,), or (edges, runs) if each run has its own.
            A linear schedule's times are shared and strictly increasing.
        values: Shape (edges, runs).
    """

    times: Array
    values: Array
    linear: bool = eqx.field(static=True, default=False)

    def piece(self, t: Array) -> Piece:
        """The piece in force just after `t`."""
        index = jnp.sum(self.times[1:] <= t, axis=0)
        if self.times.ndim == 2:
            return Piece(jnp.take_along_axis(self.values, index[None], axis=0, mode="clip")[0])
        if not self.linear:
            return Piece(self.values[index])
        index = jnp.minimum(index, len(self.times) - 2)
        rise = self.values[index + 1] - self.values[index]
        slope = rise / (self.times[index + 1] - self.times[index])
        return Piece(self.values[index], slope, self.times[index])

    def across(self, t0: Array, t1: Array) -> Piece:
        """One piece for a step that may hold edges: the mean level, or the middle piece."""
        if self.linear:
            return self.piece((t0 + t1) / 2)
        edges = self.times[1:].reshape(
            len(self.times) - 1, self.values.shape[1] if self.times.ndim == 2 else 1
        )
        reached = jnp.clip((t1 - edges) / (t1 - t0), 0, 1)
        shares = -jnp.diff(reached, axis=0, prepend=1.0, append=0.0)
        return Piece((shares * self.values).sum(axis=0))

    def shortest_piece(self, stop: Array) -> Array:
        """The least length of the pieces before `stop`, leaving out empty ones and the last."""
        lengths = jnp.diff(self.times, axis=0)
        counts = (lengths > 0) & (self.times[:-1] < stop)
        return jnp.where(counts, lengths, jnp.inf).min(axis=0, initial=jnp.inf)
