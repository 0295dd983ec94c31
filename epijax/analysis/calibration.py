"""R0 as an input: finding, in each run, the value of a parameter that gives a stated R0.

With `beta = { r0 = "R0" }` in the *spec*, the user's input file, each run gets the beta at which
the model's reproduction number equals its value `R0`. A *run* is one set of the model's values. The
calibration is attached to the `Problem`, which holds all that the runs share and computes each
run's values. So the calibration is compiled with the job, and can be differentiated.

Arrays have the runs on their last axis, and `width` is the number of runs. `overrides` are the
values in which the runs differ, by their *keys*, which are names such as `gamma` or `initial.I`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.equilibria.disease_free import find_disease_free, initial_without_infection
from epijax.analysis.structure.infection import ModelFacts
from epijax.dynamics.arithmetic import evaluate_formula
from epijax.dynamics.block import Block
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import Problem
from epijax.errors import InputError
from epijax.expressions.r0_response import RESPONSE_MULTIPLES, response_key
from epijax.model.instance import SCENARIO_INDEX, R0Target, Values
from epijax.model.ranges import Probes
from epijax.numerics.shapes import Count, Flag, PerRun, Quantity
from epijax.pytree import pytree, static

_FIRST_GUESS = 0.1  # The parameter's value at which the search starts.
_MOST_STEPS = 60
_CLOSE = 1e-12  # The relative error in R0 at which the search stops.


@pytree
class R0Calibration:
    """A function from some runs' values to the value of one parameter that gives the wanted R0.

    Attributes:
        target: The parameter to find (`key`), and the formula for the wanted R0 (`r0`). The
            formula's literal numbers have been moved into the problem's fixed values. `response` is
            None unless the wanted R0 changes during a run.
        equations: The model in float64, whatever the runs are solved in. The parameter is a
            constant here, even if in the runs it follows an R0 that changes.
        facts: The structure of infection in the model.
    """

    target: R0Target = static()
    equations: Equations = static()
    facts: ModelFacts

    @classmethod
    def attach(cls, problem: Problem, target: R0Target, spans: Probes) -> Problem:
        """Return the problem with a calibration that finds the target's parameter for each run.

        `spans` has numbers that span the range of each value that differs between runs.
        """
        equations = problem.equations
        if equations.infections is None:
            raise InputError("the model does not say which flows are new `infections`")
        if target.response:
            system = equations.system
            others = {name: f for name, f in system.definitions.items() if name != target.key}
            equations = Equations(replace(system, definitions=others))
        problem, (r0,) = problem.with_numbers_of([target.r0])
        guesses = {target.key: np.array([0.5, 1]) * _FIRST_GUESS}
        facts = ModelFacts.of(replace(problem, equations=equations), {**spans, **guesses})
        return replace(problem, calibration=cls(target._replace(r0=r0), equations, facts))

    @property
    def key(self) -> str:
        """The key under which the result is kept among a run's values."""
        return response_key(self.target.key) if self.target.response else self.target.key

    def __call__(self, problem: Problem, overrides: Values, width: int) -> Quantity:
        """Return each run's value of the parameter, or NaN if no value gives the R0.

        If the wanted R0 changes over time, the parameter is computed at each moment from this
        result, whose form depends on `target.response`:

        - "proportional": the parameter's value at which R0 = 1, of shape (runs,).
        - "tabulated": a table of shape (1 + multiples, runs). It has the parameter's value at t =
          0, and then R0 at each of the `RESPONSE_MULTIPLES` of that value.
        """
        target = self.target
        if target.scenario_index is not None:
            overrides = {**overrides, SCENARIO_INDEX: np.array([float(target.scenario_index)])}

        def r0_with(value: PerRun) -> PerRun:
            """Return each run's R0 with the parameter at `value`."""
            system = self.system_with(problem, overrides, value)
            return r0_in_state(system, target.at or "rest")

        if target.response == "proportional":
            return _FIRST_GUESS / r0_with(jnp.full(width, _FIRST_GUESS))
        wanted = self.wanted_r0(problem, overrides, width)
        if target.response is None:
            return value_giving_r0(wanted, r0_with)
        scale = lax.stop_gradient(value_giving_r0(jnp.where(wanted > 0, wanted, 1), r0_with))
        return jnp.concatenate([scale[None], lax.map(r0_with, RESPONSE_MULTIPLES[:, None] * scale)])

    def system_with(self, problem: Problem, overrides: Values, value: PerRun) -> AutonomousSystem:
        """Return some runs as they are at t = 0, with this value of the parameter."""
        uncalibrated = replace(problem, equations=self.equations, calibration=None)
        block = Block.from_problem(uncalibrated, {**overrides, self.target.key: value}, len(value))
        return AutonomousSystem(block.during(jnp.zeros(())), self.facts)

    def wanted_r0(self, problem: Problem, overrides: Values, width: int) -> PerRun:
        """Return the R0 that the spec asks for in some runs, at t = 0."""
        r0, guess = self.target.r0, jnp.full(width, _FIRST_GUESS)
        if self.target.response:
            block = self.system_with(problem, overrides, guess).block
            values = block.scope(jnp.zeros(()), block.initial, r0.names)
        else:
            values = problem.values({**overrides, self.key: guess}, width)
        return jnp.broadcast_to(evaluate_formula(r0, values), width)


def r0_in_state(system: AutonomousSystem, at: str) -> PerRun:
    """Return R0 in the initial population if `at` is "start", or else at the disease-free state.

    The second is the state at which the population comes to rest without infection. R0 is NaN in a
    run where no such state is found.
    """
    if at == "start":
        return system.r0(initial_without_infection(system))
    free = find_disease_free(system, jnp.ones(system.block.width, bool))
    return jnp.where(free.has_r0_state, system.r0(free.r0_state), jnp.nan)


def value_giving_r0(wanted: PerRun, r0_with: Callable[[PerRun], PerRun]) -> PerRun:
    """Return the positive value at which `r0_with(value)` is `wanted`, or NaN if none is found.

    The secant method is applied to log R0 as a function of the log of the value, so its first step
    is exact if R0 is proportional to the value. An R0 of 0 may give the value 0. Derivatives come
    from the implicit function theorem.
    """

    def residual(x: PerRun) -> PerRun:
        """Return log(R0 / wanted) at the value exp(x). 1e-100 stands in for a wanted R0 of 0."""
        return jnp.log(r0_with(jnp.exp(x))) - jnp.log(jnp.where(wanted == 0, 1e-100, wanted))

    start = jnp.full(wanted.shape, np.log(_FIRST_GUESS))
    x = lax.custom_root(
        residual, start, _secant_root, lambda linear, y: y / linear(jnp.ones_like(y))
    )
    return jnp.where((wanted == 0) & (x < -100), 0, jnp.exp(x))


class _Secant(NamedTuple):
    """The secant method under way.

    Attributes:
        x: The last accepted point, with its `residual`.
        opposite: A point whose residual has the other sign, or NaN until one is met.
        trial: The next point to try.
    """

    x: PerRun
    residual: PerRun
    opposite: PerRun
    trial: PerRun
    steps: Count | int


def _secant_root(function: Callable[[PerRun], PerRun], start: PerRun) -> PerRun:
    """Return a root of `function` for each run, or NaN, by the secant method from `start`.

    The first step takes the derivative to be 1. A trial is rejected if its residual is not finite
    or, after the first step, has doubled. The next trial then lies halfway back to the last
    accepted point. Once the root is bracketed, a trial outside the bracket is replaced by its
    middle. That finds a root beside a flat stretch, as where another strain sets R0.
    """

    def step(search: _Secant) -> _Secant:
        """Evaluate the trial point, accept or reject it, and choose the next."""
        x, residual, opposite, trial, steps = search
        new = function(trial)
        secant = jnp.where(steps > 0, (new - residual) / (trial - x), 1)
        unconverged = ~(abs(residual) <= _CLOSE)  # Also at first, when the residual is NaN.
        accepted = unconverged & jnp.isfinite(new) & ((steps < 2) | (abs(new) < 2 * abs(residual)))
        next_trial = jnp.where(accepted, trial - jnp.clip(new / secant, -300, 300), (x + trial) / 2)
        opposite = jnp.where(new * residual < 0, jnp.where(accepted, x, trial), opposite)
        x, residual = jnp.where(accepted, trial, x), jnp.where(accepted, new, residual)
        outside = (next_trial - x) * (next_trial - opposite) > 0
        next_trial = jnp.where(outside, (x + opposite) / 2, next_trial)
        return _Secant(x, residual, opposite, next_trial, steps + 1)

    def unfinished(search: _Secant) -> Flag:
        steps = search.steps
        return (steps == 0) | ((abs(search.residual) > _CLOSE).any() & (steps < _MOST_STEPS))

    unknown = jnp.nan * start
    last = lax.while_loop(unfinished, step, _Secant(start, unknown, unknown, start, 0))
    return jnp.where(abs(last.residual) <= 1e3 * _CLOSE, last.x, jnp.nan)
