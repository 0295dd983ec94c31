"""How R0 responds to one parameter, so that the parameter can follow a changing R0.

A user may say "R0 is 2.5 until day 20 and then 0.8", and leave beta to be computed. If R0 is
proportional to beta, then beta is R0 times one factor. Otherwise R0 is tabulated against beta
before each run starts, and inverse interpolation in that table gives beta at every moment. A run is
one solve with one set of values. `analysis/calibration.py` makes the table, and the parameter
becomes a formula that applies `inverse` to it.
"""

from types import ModuleType
from typing import Literal

import numpy as np

from epijax.expressions.strata import Value

R0Response = Literal["proportional", "tabulated"]
"""How a run stores the relation between R0 and the parameter. If "proportional", it stores the
parameter's value at which R0 is 1. If "tabulated", it stores the `table` that `inverse` takes."""

RESPONSE_MULTIPLES = 0.005 * np.sinh(0.1 * np.arange(128))
"""Where R0 is tabulated, as multiples of the parameter's value at the start. They run from 0 to
about 800, evenly at first and then 10% apart."""

_NEIGHBOURS = 7  # How many rows of the table each value is interpolated from.
_TOLERANCE = 1e-4  # The most that the interpolation's last term may be, relative to the result.


def response_key(parameter: str) -> str:
    """Return the name under which a run keeps the response of R0 to this parameter."""
    return f"response of R0 to {parameter}"


def inverse(xp: ModuleType, table: Value, r0: Value) -> Value:
    """Return, for each run, the parameter's value at which R0 is `r0`.

    The value is interpolated by the polynomial through the table's nearest rows, in Newton's form.
    It is NaN where the polynomial's last term is not small: beyond the table, or near a kink or a
    flat stretch.

    Args:
        table: Shape (1 + multiples, runs). Row 0 is the parameter's value at the start. Row 1 + i
            is R0 when the parameter is `RESPONSE_MULTIPLES[i]` times that value.
    """
    r0 = xp.atleast_1d(r0)
    runs = max(table.shape[-1], r0.shape[-1])
    at_start, tabulated = table[0], xp.broadcast_to(table[1:], (len(RESPONSE_MULTIPLES), runs))
    distance = xp.where(xp.isfinite(tabulated), abs(tabulated - r0), xp.inf)
    first = xp.clip(
        distance.argmin(axis=0) - _NEIGHBOURS // 2, 0, len(RESPONSE_MULTIPLES) - _NEIGHBOURS
    )
    rows = first + np.arange(_NEIGHBOURS)[:, None]
    nodes, differences = (
        xp.take_along_axis(tabulated, rows, axis=0),
        xp.take(RESPONSE_MULTIPLES, rows),
    )
    multiple, term, product = differences[0], differences[0], 1.0
    for order in range(1, _NEIGHBOURS):  # Divided differences of each order.
        differences = (differences[1:] - differences[:-1]) / (nodes[order:] - nodes[:-order])
        product = product * (r0 - nodes[order - 1])
        term = differences[0] * product
        multiple = multiple + term
    is_accurate = abs(term) <= _TOLERANCE * (abs(multiple) + RESPONSE_MULTIPLES[1])
    return xp.where(is_accurate & (multiple >= -1e-12), at_start * multiple, xp.nan)
