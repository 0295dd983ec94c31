"""Helps with the peaks and integrals of a quantity that has no value at the start, such as 0/0.

An example is the fatality ratio `D/(D + R)`, with D = R = 0 at first. An explicit solver fills a
chain of empty compartments only a few links in each step, so their ratio can be NaN, or mere
rounding error, for some steps after the start. The *grace period* is the short time within which
`summaries.py` ignores such values. A later NaN makes the peak or integral NaN.

`values` are a quantity's values at the five `quartic.NODES` of one step.
"""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from epijax.dynamics.equations import Equations
from epijax.expressions.formula import Formula
from epijax.model.outputs import RT
from epijax.numerics import quartic
from epijax.numerics.linalg import weighted_sum
from epijax.numerics.shapes import State

GRACE_PERIOD = 2e-5
"""As a fraction of the solve's length: about twenty of the shortest steps taken for a summary."""

_SMOOTH = 1e-4  # The largest relative error of a step that can be trusted for a first peak.
# The operations that give a number for any finite arguments.
_ALWAYS_DEFINED = {
    *("add", "subtract", "multiply", "negative", "whole_power", "matmul"),
    *("sum", "spread", "expand_dims", "take", "frozen"),
}
# The weights that extrapolate the parabola through a step's three inner nodes back to its start.
_BACK_TO_START = np.linalg.inv(np.vander(quartic.NODES[1:4], increasing=True))[0].tolist()


def may_be_nan(equations: Equations, formulas: Sequence[Formula]) -> bool:
    """Return whether one of the formulas may be NaN at a finite state. A polynomial cannot."""
    system, reads = equations.system, equations.reads(formulas, field=False)
    # Rt and the quantities that a model derives in Python have no formula to inspect.
    if not reads.isdisjoint({RT, *system.model.derived} - system.definitions.keys()):
        return True
    definitions = [formula for name, formula in system.definitions.items() if name in reads]
    return any(not formula.functions <= _ALWAYS_DEFINED for formula in (*formulas, *definitions))


def with_limit_from_right(values: Sequence[State], is_start: Bool[Array, "..."]) -> list[State]:
    """Return the values, with a NaN at the first node replaced by its limit, where `is_start`.

    The limit from the right is extrapolated from the three inner nodes.
    """
    missing = jnp.isnan(values[0]) & is_start
    return [jnp.where(missing, weighted_sum(_BACK_TO_START, values[1:4]), values[0]), *values[1:]]


def has_nan(values: Sequence[State]) -> Bool[Array, "rows runs"]:
    """Return whether any of a step's values at its nodes is NaN."""
    return reduce(jnp.logical_or, map(jnp.isnan, values))


def is_smooth(values: Sequence[State]) -> Bool[Array, "rows runs"]:
    """Return whether a step's values are finite and lie on a smooth curve, as noise does not."""
    middle = values[2]
    return quartic.error_estimate(values) < _SMOOTH * (abs(middle) + jnp.finfo(middle.dtype).tiny)
