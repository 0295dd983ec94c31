"""An optimal control problem, as a function of a vector in the unit box."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.model.expression import Expression
from epijax.model.scenario import Scenario, Values
from epijax.optimise.feasible import Feasible
from epijax.solve.block import Block
from epijax.solve.method import Method, Outcome, Request
from epijax.solve.schedule import Schedule


class Lever(NamedTuple):
    """One control. `idle` is its value when uncontrolled, if the scenario gives it none."""

    key: str
    low: float
    high: float
    constant: bool
    budget: Expression | None
    idle: float | None


@dataclass(frozen=True, eq=False)
class Problem:
    """A control that is not constant is linear between the `times`."""

    scenario: Scenario
    levers: tuple[Lever, ...]
    times: np.ndarray
    running: Expression
    terminal: Expression

    def feasible(self, values: Values, width: int) -> Feasible:
        """The constraints, with the runs on the first axis."""
        resolved = self.scenario.resolve(self.idle(values), jnp)

        def cap(lever: Lever) -> Array:
            if lever.budget is None:
                return jnp.ones(width)
            mean = self.scenario.evaluate(lever.budget, resolved, jnp) / self.times[-1]
            return jnp.broadcast_to(
                jnp.clip((mean - lever.low) / (lever.high - lever.low), 0, 1), width
            )

        return Feasible(
            caps=jnp.stack([cap(lever) for lever in self.levers], axis=1),
            sizes=tuple(1 if lever.constant else len(self.times) for lever in self.levers),
            capped=tuple(lever.budget is not None for lever in self.levers),
        )

    def idle(self, values: Values) -> Values:
        """The overrides that make the runs uncontrolled."""
        return {**values, **{c.key: c.idle for c in self.levers if c.idle is not None}}

    def uncontrolled(self, values: Values, width: int) -> list[Array]:
        """`controls` that hold the scenario's own values."""
        resolved = self.scenario.resolve(self.idle(values), jnp)
        return [
            jnp.broadcast_to(resolved[lever.key], (1 if lever.constant else len(self.times), width))
            for lever in self.levers
        ]

    def controls(self, parts: Sequence[Array]) -> list[Array]:
        """Each control in its own units, by (time or 1, run), from its part of the vectors."""
        return [
            lever.low * (1 - part.T) + lever.high * part.T
            for lever, part in zip(self.levers, parts, strict=True)
        ]

    def block(self, values: Values, controls: Sequence[Array]) -> Block:
        pairs = list(zip(self.levers, controls, strict=True))
        first = {lever.key: control[0] for lever, control in pairs}
        block = Block.of(self.scenario, {**values, **first}, controls[0].shape[1], float)
        curves = {
            lever.key: Schedule(jnp.asarray(self.times), control, linear=True)
            for lever, control in pairs
            if not lever.constant
        }
        return replace(block, schedules={**block.schedules, **curves})

    def running_cost(self, t: Array, y: Sequence[Array], p: Mapping[str, Array]) -> list[Array]:
        return [self.scenario.model.measure(self.running, t, y, p)]

    def terminal_cost(self, block: Block, y: Array) -> Array:
        measure = self.scenario.model.measure
        stop = jnp.asarray(self.times[-1])
        return block.apply(lambda *at: [measure(self.terminal, *at)], stop, y)[0]

    def solve(
        self, method: Method, block: Block, times: np.ndarray, request: Request, active: Array
    ) -> tuple[Array, Outcome]:
        """The objective, and the request's outcome, whose last integral is the running cost."""
        own = request.summaries.integrand

        def integrand(*at: Any) -> list[Array]:
            return [*(own(*at) if own else ()), *self.running_cost(*at)]

        summaries = replace(request.summaries, integrand=integrand)
        outcome = method(block, jnp.asarray(times), replace(request, summaries=summaries), active)
        assert outcome.tally.integral is not None
        return outcome.tally.integral[-1] + self.terminal_cost(block, outcome.final), outcome
