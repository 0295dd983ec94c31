"""An optimal control problem, and the conversion from the optimiser's vector to a solvable model.

The optimiser works on a *point*: one vector with every control's values as *shares*, where 0 is the
control's lower bound and 1 its upper bound. A control has one share for each *label* (such as an
age group) and each *knot* (one of the evenly spaced times between which it is linear). A constant
control has one share for each label.

A *run* is one set of the model's values, and a `Block` is the model for `width` runs that are
solved at once. A *limit* is an inequality on the solution, such as `I <= capacity`. `build.py`
makes the problem from the user's input, and the compiled code in `kernel.py` and `pontryagin.py`
calls its methods.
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
"""One control as shares of its bounds, flattened: its slice of each run's point."""

RUNNING, TERMINAL = "running cost", "terminal cost"  # The names of the objective's two outputs.


class StartKind(IntEnum):
    """Where a minimisation starts. "Uncontrolled" means each control at its value in the model."""

    GIVEN = 0  # At the point that it is given.
    NEAR_UNCONTROLLED = 1  # At the feasible point nearest to the controls' fixed values.
    UNCONTROLLED = 2  # At those values, even if they are not feasible. This is only evaluated.


@pytree
class ControlVariable:
    """One control: an entry of the user's [control] table.

    Attributes:
        key: The name of the value that is controlled.
        low: The lower bound.
        high: The upper bound.
        constant: Whether the control is one number for all times.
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
        """Return the control in its own units, from its `shares`.

        A value that rounding puts outside the bounds is clipped, but keeps its gradient.
        """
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
        controls: The controls, in the order in which a point holds them.
        knots: The times between which a control that is not constant is linear.
        running: The cost per unit of time.
        terminal: The cost at the end.
        constraints: The limits, laid out as one vector; None if there are none.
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
        """The limits, if there are any."""
        return self.constraints.limits if self.constraints else ()

    def calibrated(self, values: Values, width: int) -> Values:
        """Return `values` plus any parameter that is calibrated to R0, such as beta for R0 = 2.5.

        The calibration uses the controls' fixed values, so it does not undo their effect.
        """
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
            window_shifts: Given if the limits are enforced on their maxima in windows of time.
                Window k starts at the time (k + shift) * end time / number of windows.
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
