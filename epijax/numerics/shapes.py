"""Names for the shapes of array that recur, as jaxtyping annotations.

A *run* is one set of parameter values, and a *block* is several runs that are computed together.
Runs are always the last axis. A *row* is one value of the state: a compartment, or one stratum's
part of it.

The tests check these annotations in every call. Within one call, axes of the same name must have
the same size. A name that starts with `_` only describes its axis, one with `#` may also have the
size 1, for broadcasting, and one with `*` stands for any number of axes.
"""

from typing import TypeAlias

from jaxtyping import Array, Bool, Float, Int, Real, Shaped

Scalar: TypeAlias = Real[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
"""One boolean for the whole block, such as whether a loop goes on."""
Count: TypeAlias = Int[Array, ""]
Vector: TypeAlias = Float[Array, " _size"]
Elements: TypeAlias = Float[Array, "..."]
"""An array of any shape, for a function that works element by element."""

PerRun: TypeAlias = Float[Array, " runs"]
"""One number for each run."""
Mask: TypeAlias = Bool[Array, " runs"]
"""Whether something holds, for each run."""
Counts: TypeAlias = Int[Array, " runs"]
"""One integer for each run."""
Codes: TypeAlias = Int[Array, " runs"]
"""A status code for each run."""

Time: TypeAlias = Float[Array, ""] | Float[Array, " #runs"]
"""One time for the whole block, or one for each run."""
Share: TypeAlias = Time | float
"""A position within a step, from 0 at its start to 1 at its end: for the block, or for each run."""
Times: TypeAlias = Float[Array, " _times"]
"""A sequence of times that all runs share."""

State: TypeAlias = Float[Array, "_rows runs"]
"""The state of each run, or any other stack of rows, such as its rates or its outputs."""
RowMask: TypeAlias = Bool[Array, "_rows #runs"]
"""A choice of rows, which may differ between runs."""
Path: TypeAlias = Float[Array, "_times _rows runs"]
"""A `State` at each of several times."""
Matrix: TypeAlias = Float[Array, "_rows _columns runs"]
"""One matrix for each run."""
Quantity: TypeAlias = Float[Array, "*_strata #runs"] | Float[Array, ""]
"""The value of a name in a model: an axis for each of its strata, and then the runs."""
Results: TypeAlias = dict[str, Shaped[Array, "... runs"]]
"""Arrays by name, each with the runs on its last axis."""
