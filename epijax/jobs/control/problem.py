"""An optimal control problem, as a function of a point in the unit box.

The point holds every control's values, as shares of its bounds: one for each label and *knot* (one
of the spec's evenly spaced times), or one for each label if the control is constant. A *run* is one
set of the model's values, and a *block* is `width` runs that are solved at once. `build.py` makes
the problem from a spec, and the kernels turn points into blocks with it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from epijax.dynamics.arithmetic import evaluate_formula
from epijax.dynamics.block import Block
from epijax.dynamics.problem import Problem
from epijax.dynamics.schedule import Schedule
from epijax.expressions.formula import Formula
from epijax.jobs.control.constraints import Constraints
from epijax.jobs.control.limits import WINDOW_FLAGS, Limit
from epijax.model.instance import Values
from epijax.numerics.shapes import PerRun
from epijax.pytree import pytree, static

Curve = Float[Array, "_points ... runs"]
"""One control in its own units, by (knot, *strata, run). A constant control has one knot."""

Shares = Float[Array, "runs _size"]
"""One control as shares of its bounds, flattened: its stretch of each run's point."""

RUNNING, TERMINAL = "running cost", "terminal cost"  # The names of the objective's two outputs.


class StartKind(IntEnum):
    """Where a descent starts."""

    GIVEN = 0  # At the point that it is given.
    NEAR_UNCONTROLLED = 1  # At the feasible point nearest to the controls' fixed values.
    UNCONTROLLED = 2  # At those values, even if they are not feasible. This is only evaluated.


@pytree
class ControlVariable:
    """One entry of [control].

    Attributes:
        key: The name of the value that is controlled.
        shape: The sizes of its strata.
        budget: The most that its integral over time, summed over its labels, may be.
    """

    key: str = static()
    low: float
    high: float
    constant: bool = static()
    shape: tuple[int, ...] = static()
    budget: Formula | None = static()

    @property
    def labels(self) -> int:
        """How many values the control has at one time."""
        return math.prod(self.shape)

    def curve(self, shares: Shares) -> Curve:
        """Return the control in its own units. Rounding is clipped away, but not its gradient."""
        share = shares.T.reshape(-1, *self.shape, len(shares))
        value = self.low * (1 - share) + self.high * share
        return value + lax.stop_gradient(jnp.clip(value, self.low, self.high) - value)

    def shares(self, curve: Curve) -> Shares:
        """Return a curve as shares of the bounds: the inverse of `curve`."""
        return ((curve - self.low) / (self.high - self.low)).reshape(-1, curve.shape[-1]).T


@pytree
class ControlProblem:
    """Minimise the integral of `running`, plus `terminal` at the end, within any `constraints`.

    Attributes:
        problem: The model, with its fixed values.
        knots: The times between which a control that is not constant is linear.
    """

    problem: Problem
    controls: tuple[ControlVariable, ...]
    knots: np.ndarray
    running: Formula = static()
    terminal: Formula = static()
    constraints: Constraints | None = static(default=None)

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        """For each control, its numbers of knots and of labels."""
        return tuple((1 if c.constant else len(self.knots), c.labels) for c in self.controls)

    @property
    def size(self) -> int:
        """The length of a point."""
        return sum(points * labels for points, labels in self.shapes)

    @property
    def limits(self) -> tuple[Limit, ...]:
        return self.constraints.limits if self.constraints else ()

    def calibrated(self, values: Values, width: int) -> Values:
        """Return the runs' `values` with any parameter that is set by R0, found without control."""
        if (calibration := self.problem.calibration) is None:
            return values
        return {**values, calibration.key: calibration(self.problem, values, width)}

    def caps(self, values: Values, width: int) -> Float[Array, "runs controls"]:
        """Return each budget as the most that the control's mean share may be.

        A cap is 1 if there is no budget, and below 0 if the budget cannot be met.
        """
        resolved = self.problem.values(values, width)

        def cap(control: ControlVariable) -> PerRun:
            if control.budget is None:
                return jnp.ones(width)
            mean = evaluate_formula(control.budget, resolved) / (self.knots[-1] * control.labels)
            return jnp.broadcast_to((mean - control.low) / (control.high - control.low), width)

        return jnp.stack([cap(control) for control in self.controls], axis=1)

    def uncontrolled(self, values: Values, width: int) -> list[Curve]:
        """Return, for each control, the curve that stays at the run's fixed value."""
        resolved = self.problem.values(values, width)
        return [
            jnp.broadcast_to(resolved[control.key], (points, *control.shape, width))
            for control, (points, _) in zip(self.controls, self.shapes, strict=True)
        ]

    def curves(self, shares: Sequence[Shares]) -> list[Curve]:
        """Return each control in its own units, from its `shares`."""
        return [control.curve(part) for control, part in zip(self.controls, shares, strict=True)]

    def block(
        self,
        values: Values,
        curves: Sequence[Curve],
        window_shifts: Float[Array, "windows runs"] | None = None,
    ) -> Block:
        """Return the runs with these `values` under these controls, ready to be solved.

        Args:
            window_shifts: If the limits are held in windows of time, window k starts at
                (k + shift) / windows of the span.
        """
        pairs = list(zip(self.controls, curves, strict=True))
        at_start = {control.key: curve[0] for control, curve in pairs}
        sides = [side for limit in self.limits for side in (limit.value, limit.bound)]
        block = Block.for_derivatives(
            self.problem,
            {**values, **at_start},
            curves[0].shape[-1],
            measured=[self.running, self.terminal, *sides],
        )
        schedules = {
            control.key: Schedule(jnp.asarray(self.knots), curve, linear=True, even=True)
            for control, curve in pairs
            if not control.constant
        }
        if window_shifts is not None:
            count = len(window_shifts)
            starts = (jnp.arange(count)[:, None] + window_shifts) * self.knots[-1] / count
            schedules[WINDOW_FLAGS] = Schedule(starts, jnp.eye(count)[..., None])
        return replace(block, schedules={**block.schedules, **schedules})
