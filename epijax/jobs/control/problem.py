"""An optimal control problem, as a function of a vector in the unit box."""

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

Curve = Float[Array, "points *strata runs"]
"""A control in its own units. A constant one has one point."""

Part = Float[Array, "runs size"]
"""The same as shares of its range: its part of the vectors."""

RUNNING, TERMINAL = "running cost", "terminal cost"  # Among the outputs.


class StartKind(IntEnum):
    """Where a run of the kernel starts."""

    GIVEN = 0
    NEAR_UNCONTROLLED = 1
    UNCONTROLLED = 2  # Even outside the bounds or the budget; it can only be evaluated.


@pytree
class ControlVariable:
    key: str = static()
    low: float
    high: float
    constant: bool = static()
    shape: tuple[int, ...] = static()
    budget: Formula | None = static()

    @property
    def labels(self) -> int:
        return math.prod(self.shape)

    def curve(self, part: Part) -> Curve:
        share = part.T.reshape(-1, *self.shape, len(part))
        value = self.low * (1 - share) + self.high * share
        return value + lax.stop_gradient(jnp.clip(value, self.low, self.high) - value)

    def part(self, curve: Curve) -> Part:
        return ((curve - self.low) / (self.high - self.low)).reshape(-1, curve.shape[-1]).T


@pytree
class ControlProblem:
    """A control that is not constant is linear between the `knots`, which are evenly spaced."""

    problem: Problem
    controls: tuple[ControlVariable, ...]
    knots: np.ndarray
    running: Formula = static()
    terminal: Formula = static()
    constraints: Constraints | None = static(default=None)

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        return tuple((1 if c.constant else len(self.knots), c.labels) for c in self.controls)

    @property
    def size(self) -> int:
        return sum(points * labels for points, labels in self.shapes)

    @property
    def limits(self) -> tuple[Limit, ...]:
        return self.constraints.limits if self.constraints else ()

    def settled(self, values: Values, width: int) -> Values:
        """The overrides, with any value that is set by R0 as it is without the controls."""
        if (calibration := self.problem.calibration) is None:
            return values
        return {**values, calibration.key: calibration(self.problem, values, width)}

    def caps(self, values: Values, width: int) -> Float[Array, "runs controls"]:
        """The most that each budget allows its part's mean; below 0 if it cannot be met."""
        resolved = self.problem.values(values, width)

        def cap(control: ControlVariable) -> PerRun:
            if control.budget is None:
                return jnp.ones(width)
            mean = evaluate_formula(control.budget, resolved) / (self.knots[-1] * control.labels)
            return jnp.broadcast_to((mean - control.low) / (control.high - control.low), width)

        return jnp.stack([*map(cap, self.controls)], axis=1)

    def uncontrolled(self, values: Values, width: int) -> list[Curve]:
        """Curves that hold the scenario's own values."""
        resolved = self.problem.values(values, width)
        return [
            jnp.broadcast_to(resolved[control.key], (points, *control.shape, width))
            for control, (points, _) in zip(self.controls, self.shapes, strict=True)
        ]

    def curves(self, parts: Sequence[Part]) -> list[Curve]:
        return [control.curve(part) for control, part in zip(self.controls, parts, strict=True)]

    def block(
        self,
        values: Values,
        curves: Sequence[Curve],
        shifts: Float[Array, "windows runs"] | None = None,
    ) -> Block:
        """Return the runs under these controls.

        Args:
            shifts: If the limits have windows, how far each starts from its even place, in even
                widths.
        """
        pairs = list(zip(self.controls, curves, strict=True))
        first = {control.key: curve[0] for control, curve in pairs}
        sides = [side for limit in self.limits for side in (limit.value, limit.bound)]
        block = Block.for_derivatives(
            self.problem,
            {**values, **first},
            curves[0].shape[-1],
            measured=[self.running, self.terminal, *sides],
        )
        changing = {
            control.key: Schedule(jnp.asarray(self.knots), curve, linear=True, even=True)
            for control, curve in pairs
            if not control.constant
        }
        if shifts is not None:
            count = len(shifts)
            starts = (jnp.arange(count)[:, None] + shifts) * self.knots[-1] / count
            changing[WINDOW_FLAGS] = Schedule(starts, jnp.eye(count)[..., None])
        return replace(block, schedules={**block.schedules, **changing})
