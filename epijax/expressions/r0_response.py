"""How R0 responds to one parameter, so that the parameter can follow a changing R0.

Where the flows show that R0 is proportional to the parameter, one number says it all. Otherwise
R0 is tabulated for each run before it starts, and the table is read backwards at every moment.
A run is one solve with one set of values. `analysis/calibration.py` makes the table, and the
parameter becomes a formula that applies `inverse` to it.
"""

from types import ModuleType
from typing import Literal

import numpy as np

from epijax.expressions.strata import Value

R0Response = Literal["proportional", "tabulated"]
"""What a calibration gives for a parameter that follows a changing R0. If "proportional", it is
the value at which R0 is 1. If "tabulated", it is the value at the start, and then R0 at each of
the `RESPONSE_MULTIPLES` of that."""

RESPONSE_MULTIPLES = 0.005 * np.sinh(0.1 * np.arange(128))
"""Where R0 is tabulated, as multiples of the parameter's value at the start. They run from 0 to
about 800, evenly at first and then 10% apart."""

_NEIGHBOURS = 7  # How many rows of the table each value is interpolated from.
_TOLERANCE = 1e-4  # The largest share of a value that the interpolation's last term may be.


def response_key(parameter: str) -> str:
    """Return the name under which a run keeps the response of R0 to this parameter."""
    return f"response of R0 to {parameter}"


def inverse(xp: ModuleType, table: Value, r0: Value) -> Value:
    """Return, for each run, the parameter's value at which R0 is `r0`.

    It comes from the polynomial through the nearest rows of the table, in Newton's form. It is NaN
    where the last term is not small: beyond the table, or by a kink or a level stretch of it.

    Args:
        table: The parameter's value at the start, and then R0 at each of the `RESPONSE_MULTIPLES`
            of that.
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
