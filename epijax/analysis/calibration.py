"""R0 as an input: the value of a parameter at which the model has it."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.equilibria.disease_free import disease_free, moved_back
from epijax.analysis.structure.infection import Probed
from epijax.dynamics.arithmetic import evaluate_formula
from epijax.dynamics.block import Block
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import Problem
from epijax.errors import InputError
from epijax.expressions.response import MULTIPLES, response_key
from epijax.model.instance import SCENARIO_INDEX, R0Target, Values
from epijax.model.ranges import Probes
from epijax.numerics.shapes import PerRun, Quantity, Scalar
from epijax.pytree import pytree, static

_FIRST_GUESS = 0.1
_MOST_STEPS = 60
_CLOSE = 1e-12


@pytree
class R0Calibration:
    """A `Calibration`: the value of a parameter that gives an R0, or how R0 responds to it.

    Attributes:
        target: The numbers written in its R0 are among the problem's fixed values.
        equations: In float64, whatever the runs are solved in. The parameter is a plain one in
            them, also where it follows a changing R0 in the runs.
    """

    target: R0Target = static()
    equations: Equations = static()
    probed: Probed

    @classmethod
    def attach(cls, problem: Problem, target: R0Target, spans: Probes) -> Problem:
        """The problem, with the calibration that finds the target's parameter for each run."""
        equations = problem.equations
        if equations.infections is None:
            raise InputError("the model does not say which flows are new `infections`")
        if target.response:
            system = equations.system
            others = {name: f for name, f in system.definitions.items() if name != target.key}
            equations = Equations(replace(system, definitions=others))
        problem, (r0,) = problem.reading([target.r0])
        guesses = {target.key: np.array([0.5, 1]) * _FIRST_GUESS}
        probed = Probed.of(replace(problem, equations=equations), {**spans, **guesses})
        return replace(problem, calibration=cls(target._replace(r0=r0), equations, probed))

    @property
    def key(self) -> str:
        """The key of what this finds."""
        return response_key(self.target.key) if self.target.response else self.target.key

    def __call__(self, problem: Problem, overrides: Values, width: int) -> Quantity:
        """For each run, the parameter's value or R0's `Response`; NaN if none gives that R0."""
        target = self.target
        if target.scenario_index is not None:
            overrides = {**overrides, SCENARIO_INDEX: np.array([float(target.scenario_index)])}

        def r0_with(value: PerRun) -> PerRun:
            system = self.system(problem, overrides, value)
            return r0_of(system, target.at or "rest")

        if target.response == "proportional":
            return _FIRST_GUESS / r0_with(jnp.full(width, _FIRST_GUESS))
        wanted = self.wanted(problem, overrides, width)
        if target.response is None:
            return value_giving(wanted, r0_with)
        scale = lax.stop_gradient(value_giving(jnp.where(wanted > 0, wanted, 1), r0_with))
        return jnp.concatenate([scale[None], lax.map(r0_with, MULTIPLES[:, None] * scale)])

    def system(self, problem: Problem, overrides: Values, value: PerRun) -> AutonomousSystem:
        """Some runs as they are at t = 0, with this value of the parameter."""
        plain = replace(problem, equations=self.equations, calibration=None)
        block = Block.of(plain, {**overrides, self.target.key: value}, len(value))
        return AutonomousSystem(block.during(jnp.zeros(())), self.probed)

    def wanted(self, problem: Problem, overrides: Values, width: int) -> PerRun:
        """The R0 that the spec asks for in some runs, at t = 0."""
        r0, guess = self.target.r0, jnp.full(width, _FIRST_GUESS)
        if self.target.response:
            block = self.system(problem, overrides, guess).block
            values = block.scope(jnp.zeros(()), block.initial, r0.names)
        else:
            values = problem.values({**overrides, self.key: guess}, width)
        return jnp.broadcast_to(evaluate_formula(r0, values), width)


def r0_of(system: AutonomousSystem, at: str) -> PerRun:
    """R0 in the initial population if `at` is "start", or else in its state of rest."""
    if at == "start":
        return system.r0(moved_back(system))
    free = disease_free(system, jnp.ones(system.block.width, bool))
    return jnp.where(free.found, system.r0(free.naive), jnp.nan)


def value_giving(wanted: PerRun, r0_with: Callable[[PerRun], PerRun]) -> PerRun:
    """The value at which `r0_with(value)` is `wanted`, or NaN if there is none.

    It is found by secants in the logarithms, of which the first is exact if R0 is proportional.
    """

    def excess(x: PerRun) -> PerRun:
        return jnp.log(r0_with(jnp.exp(x))) - jnp.log(jnp.where(wanted == 0, 1e-100, wanted))

    start = jnp.full(wanted.shape, np.log(_FIRST_GUESS))
    x = lax.custom_root(excess, start, _secants, lambda slope, y: y / slope(jnp.ones_like(y)))
    return jnp.where((wanted == 0) & (x < -100), 0, jnp.exp(x))


def _secants(excess: Callable[[PerRun], PerRun], start: PerRun) -> PerRun:
    def step(carry: tuple[PerRun, PerRun, PerRun, int]) -> tuple[PerRun, PerRun, PerRun, int]:
        x, value, trial, count = carry
        new = excess(trial)
        slope = jnp.where(count > 0, (new - value) / (trial - x), 1)
        taken = (
            ~(abs(value) <= _CLOSE)
            & jnp.isfinite(new)
            & ((count < 2) | (abs(new) < 2 * abs(value)))
        )
        following = jnp.where(taken, trial - jnp.clip(new / slope, -300, 300), (x + trial) / 2)
        return jnp.where(taken, trial, x), jnp.where(taken, new, value), following, count + 1

    def unfinished(carry: tuple[PerRun, PerRun, PerRun, int]) -> Scalar:
        _, value, _, count = carry
        return (count == 0) | ((abs(value) > _CLOSE).any() & (count < _MOST_STEPS))

    x, value, _, _ = lax.while_loop(unfinished, step, (start, jnp.nan * start, start, 0))
    return jnp.where(abs(value) <= 1e3 * _CLOSE, x, jnp.nan)
