"""Times that differ only by rounding, which count as one *moment*.

`3 * 0.1` is not `0.3`, and the difference must not decide whether an output comes before or after
an event. The solvers therefore take a time together with the next few floats after it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.numerics.shapes import Elements

# How many of the floats after a time belong to its moment, by the size of a float in bytes.
_NEIGHBOURS = {8: 256, 4: 4}


def relative_rounding(values: Float[Array, "*any"]) -> float:
    """Return the relative difference up to which two numbers of this dtype count as equal."""
    return _NEIGHBOURS[values.dtype.itemsize] * float(jnp.finfo(values.dtype).eps)


def end_of_moment(t: Elements) -> Elements:
    """Return the latest time that is the same moment as `t`, with the derivative of `t`."""
    return _shift_by_floats(t, _NEIGHBOURS[t.dtype.itemsize])


def moment_ending_at(end: Elements) -> Elements:
    """Return the time whose moment ends at `end`. This is the exact inverse of `end_of_moment`."""
    return _shift_by_floats(end, -_NEIGHBOURS[end.dtype.itemsize])


def tangent_only(value: Elements) -> Elements:
    """Return zeros that have the derivative of `value`, or no derivative where it is not finite.

    `x + tangent_only(value)` is x in value, and gains the derivative of `value`. The solvers use
    this to make the time of an event differentiable without moving it.
    """
    return jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0)


def _shift_by_floats(t: Elements, count: int) -> Elements:
    """Return the float that comes `count` floats after `t`. Zero and infinity stay as they are.

    The magnitudes of floats are in the order of their bits, read as integers.
    """
    value = lax.stop_gradient(t)
    bits = lax.bitcast_convert_type(value, jnp.dtype(f"int{8 * t.dtype.itemsize}"))
    shift = lax.bitcast_convert_type(bits + count * lax.sign(bits), t.dtype) - value
    return t + jnp.where(jnp.isfinite(shift), shift, 0)
