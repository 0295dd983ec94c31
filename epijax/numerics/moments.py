"""Times that differ only by rounding, which count as one moment.

`3 * 0.1` is not `0.3`, and neither may decide whether an output comes before or after an event.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.numerics.shapes import Time

# By the bytes of a float: how many of the floats next to a time are the same moment.
_NEIGHBOURS = {8: 256, 4: 4}


def rounding(values: Float[Array, "*any"]) -> float:
    """The relative difference up to which two numbers of this type count as equal."""
    return _NEIGHBOURS[values.dtype.itemsize] * float(jnp.finfo(values.dtype).eps)


def end_of_moment(t: Time) -> Time:
    """The latest time that is the same moment as `t`. It has the derivative of `t`."""
    return _shifted(t, 1)


def moment_ending_at(end: Time) -> Time:
    """The exact inverse of `end_of_moment`."""
    return _shifted(end, -1)


def tangent(value: Float[Array, "*any"]) -> Float[Array, "*any"]:
    """Zero, with the derivative of `value`."""
    return jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0)


def _shifted(t: Time, direction: int) -> Time:
    """Move a positive time along the floats, which are in the order of their bits."""
    plain, size = lax.stop_gradient(t), t.dtype.itemsize
    bits = lax.bitcast_convert_type(plain, jnp.dtype(f"int{8 * size}"))
    moved = lax.bitcast_convert_type(bits + direction * _NEIGHBOURS[size], t.dtype)
    return t + jnp.where((plain > 0) & (plain < jnp.inf), moved - plain, 0)
