"""Peaks and integrals of a quantity that has no value at t = 0, such as 0/0.

Compartments that start empty are filled a few at a time by an explicit solver, so their ratio can
be NaN, or mere rounding error, for some steps after t = 0. The *opening* is the short stretch of
time within which that is passed over. A NaN after it makes the summary NaN.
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
from epijax.numerics.linalg import combine
from epijax.numerics.shapes import PerRun, State, Time

LENGTH = (
    2e-5  # As a share of the whole span: some twenty of the shortest steps taken for a summary.
)

_SMOOTH = 1e-4  # The most relative roughness of a step that can be trusted for a first peak.
_ALWAYS_DEFINED = {
    *("add", "subtract", "multiply", "negative", "whole_power", "matmul"),
    *("sum", "spread", "expand_dims", "take", "frozen"),
}
# The value at a step's start of the parabola through the three nodes inside the step.
_BACK_TO_START = np.linalg.inv(np.vander(quartic.NODES[1:4], increasing=True))[0].tolist()


def is_needed(equations: Equations, formulas: Sequence[Formula]) -> bool:
    """Whether one of the formulas may be NaN at a finite state. A polynomial cannot."""
    system, reads = equations.system, equations.reads(formulas, field=False)
    if not reads.isdisjoint({RT, *system.model.derived} - system.definitions.keys()):
        return True
    definitions = [formula for name, formula in system.definitions.items() if name in reads]
    return any(not formula.functions <= _ALWAYS_DEFINED for formula in (*formulas, *definitions))


def with_limit_at_start(values: Sequence[State], t0: Time) -> list[State]:
    """A step's values at its nodes, with a NaN at t = 0 replaced by the limit from the right."""
    missing = jnp.isnan(values[0]) & (t0 == 0)
    return [jnp.where(missing, combine(_BACK_TO_START, values[1:4]), values[0]), *values[1:]]


def has_gap(values: Sequence[State]) -> Bool[Array, "rows runs"]:
    """Whether any of a step's values at its nodes is NaN."""
    return reduce(jnp.logical_or, map(jnp.isnan, values))


def is_smooth(values: Sequence[State]) -> Bool[Array, "rows runs"]:
    """Whether a step's values are finite and lie on a smooth curve, as rounding error does not."""
    return quartic.roughness(values) < _SMOOTH * (abs(values[2]) + jnp.finfo(values[2].dtype).tiny)


def integrand(values: Sequence[State], t1: Time, end: PerRun) -> list[State]:
    """A step's values, or zeros if it has a gap and lies in the opening, which lasts to `end`."""
    skipped = has_gap(values) & (t1 <= end)
    return [jnp.where(skipped, 0, value) for value in values]
