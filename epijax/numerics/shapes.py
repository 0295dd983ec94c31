"""The arrays that recur, by shape."""

from typing import TypeAlias

from jaxtyping import Array, Bool, Float, Int, Real, Shaped

Scalar: TypeAlias = Real[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Vector: TypeAlias = Float[Array, " size"]
Elements: TypeAlias = Float[Array, "*shape"]
"""Of any one shape, for what works on each element alone."""

Time: TypeAlias = Float[Array, "*runs"]
"""One time for the block, or each run's own."""
Share: TypeAlias = Float[Array, "*runs"] | float
"""Of the way through a step; likewise."""
Times: TypeAlias = Float[Array, " times"]

PerRun: TypeAlias = Float[Array, " runs"]
Mask: TypeAlias = Bool[Array, " runs"]
Counts: TypeAlias = Int[Array, " runs"]
Codes: TypeAlias = Int[Array, " runs"]
"""Values of `Status`."""

State: TypeAlias = Float[Array, "rows runs"]
RowMask: TypeAlias = Bool[Array, "rows #runs"]
Path: TypeAlias = Float[Array, "times rows runs"]
Matrix: TypeAlias = Float[Array, "rows columns runs"]
Quantity: TypeAlias = Float[Array, "*strata #runs"]
Results: TypeAlias = dict[str, Shaped[Array, "*any runs"]]
