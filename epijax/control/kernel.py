"""Solving a block of control problems, and checking the answers."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.control import pontryagin
from epijax.control.problem import Problem
from epijax.engine.design import variable_name
from epijax.model.scenario import Values
from epijax.optimise.descend import Point, descend, prefer
from epijax.optimise.feasible import Feasible
from epijax.optimise.lbfgs import ProjectedLbfgs
from epijax.solve.block import Block
from epijax.solve.method import Method, Outcome, Request
from epijax.solve.outputs import Outputs
from epijax.solve.supervisor import OK
from epijax.status import Status

_FINE_POINTS = 1000  # At least this many carry the trajectory to the costates' equation.
_LEVELS = np.linspace(0, 1, 17)  # The constant guesses, as shares of each control's range.


@dataclass(frozen=True, eq=False)
class ControlKernel:
    """A `Kernel`.

    Attributes:
        method: Integrates while optimising, to the relative tolerance `rtol`.
        tight: Integrates the answer again.
        ordinary: Whether Pontryagin's conditions apply, the order being 1.
    """

    problem: Problem
    outputs: Outputs
    method: Method
    tight: Method
    rtol: float
    tolerance: float
    iterations: int
    ordinary: bool

    def __call__(self, values: Values, active: Array) -> dict[str, Array]:
        problem = self.problem
        search = self._optimise(values, active)
        gap, x, usable = jax.vmap(lambda s: (s.gap, s.solution, s.here.usable))(search)
        status = jnp.where(gap <= self.tolerance, OK, int(Status.NOT_CONVERGED))
        status = jnp.where(usable, status, int(Status.DIVERGED))
        status = jnp.where(search.here.status == OK, status, search.here.status)

        controls = problem.controls(search.feasible.split(x))
        refinement = -(-_FINE_POINTS // (len(problem.times) - 1)) if self.ordinary else 1
        times = np.linspace(0, problem.times[-1], (len(problem.times) - 1) * refinement + 1)
        everything = tuple(range(len(problem.scenario.model.compartments)))
        request = replace(self.outputs.request(), trajectories=everything)

        def solve(controls: list[Array]) -> tuple[Array, Outcome]:
            block = problem.block(values, controls)
            return problem.solve(self.tight, block, times, request, active & (status == OK))

        pairs = zip(controls, problem.uncontrolled(values, len(active)), strict=True)
        objectives, outcomes = lax.map(solve, [jnp.stack(pair) for pair in pairs])
        # Without the controls a run may be too stiff for this solver, and is then worth another.
        too_hard = jnp.isin(outcomes.status[1], jnp.array([Status.STIFF, Status.MAX_STEPS]))
        checked = jnp.where(too_hard, outcomes.status[1], outcomes.status[0])
        status = jnp.where(status == OK, checked, status)

        results = {"optimality_residual": jnp.maximum(gap, 0)}
        for index, suffix in enumerate(("", "_uncontrolled")):
            outcome = jax.tree.map(lambda leaf, index=index: leaf[index], outcomes)
            found = self._read(outcome, refinement) | {"objective": objectives[index]}
            results |= {
                k + suffix: jnp.where(outcome.status == OK, v, jnp.nan) for k, v in found.items()
            }
        for lever, control in zip(problem.levers, controls, strict=True):
            results[variable_name(lever.key)] = control[0] if lever.constant else control
        if self.ordinary:
            block, path = problem.block(values, controls), outcomes.trajectories[0]
            costates, residual = self._conditions(
                search, block, jnp.asarray(times), path, status == OK
            )
            names = problem.scenario.model.compartments
            results |= {
                f"{name}_costate": costates[::refinement, i] for i, name in enumerate(names)
            }
            results["optimality_residual"] = residual
            status = jnp.where(
                (status == OK) & ~jnp.isfinite(residual), int(Status.MAX_STEPS), status
            )
        return results | {"status": status}

    def _optimise(self, values: Values, active: Array) -> ProjectedLbfgs:
        problem, width = self.problem, len(active)
        feasible = problem.feasible(values, width)

        def evaluate(x: Array, active: Array) -> Point:
            def total(x: Array) -> tuple[Array, tuple[Array, Array]]:
                block = problem.block(values, problem.controls(feasible.split(x)))
                request = Request(differentiation="reverse")
                value, outcome = problem.solve(self.method, block, problem.times, request, active)
                return value.sum(), (value, outcome.status)

            gradient, (value, status) = jax.grad(total, has_aux=True)(x)
            return Point(x, value, gradient, self.rtol * abs(value), status)

        idle = zip(problem.levers, problem.uncontrolled(values, width), strict=True)
        own = jnp.concatenate([(u.T - c.low) / (c.high - c.low) for c, u in idle], axis=1)
        guesses = jnp.stack([*(jnp.full_like(own, level) for level in _LEVELS), own], axis=1)

        def start(feasible: Feasible, guesses: Array) -> ProjectedLbfgs:
            candidates = jax.vmap(feasible.project)(guesses)[0]
            return ProjectedLbfgs.start(feasible, candidates, self.tolerance)

        def attempt(best: ProjectedLbfgs, turn: Array) -> tuple[ProjectedLbfgs, None]:
            origin, untried = (a[:, turn - 1] for a in jax.vmap(_other_starts)(best.scouted))
            searches = prefer(turn == 0, best, jax.vmap(ProjectedLbfgs.again)(best, origin))
            going = active & ((turn == 0) | (untried & (best.here.status == OK)))
            most = jnp.where(turn == 0, guesses.shape[1], 1) + self.iterations
            found = descend(evaluate, searches, going, most)
            better = (turn == 0) | jax.vmap(ProjectedLbfgs.beats)(found, best)
            return jax.vmap(prefer)(better, found, best), None

        return lax.scan(attempt, jax.vmap(start)(feasible, guesses), jnp.arange(4))[0]

    def _read(self, outcome: Outcome, refinement: int) -> dict[str, Array]:
        assert outcome.trajectories is not None
        request, integrals = self.outputs.request(), outcome.tally.integral
        assert integrals is not None
        paths = outcome.trajectories[::refinement, np.array(request.trajectories, int)]
        tally = outcome.tally._replace(integral=integrals[:-1])
        return self.outputs.read(outcome._replace(trajectories=paths, tally=tally))

    def _conditions(
        self, search: ProjectedLbfgs, block: Block, times: Array, path: Array, active: Array
    ) -> tuple[Array, Array]:
        """The costates, and what the best feasible change gains by dH/du, over what is at stake."""
        problem, feasible = self.problem, search.feasible
        costates = pontryagin.costates(problem, block, times, path, active)
        slopes = pontryagin.switching(problem, block, times, path, costates)
        x, density = feasible.split(search.here.x), feasible.split(search.here.gradient)
        for index, lever in enumerate(problem.levers):
            if not lever.constant:
                x[index] = jax.vmap(partial(jnp.interp, times, problem.times))(x[index])
                density[index] = slopes[lever.key].T * (lever.high - lever.low) * times[-1]
        fine = replace(feasible, sizes=tuple(part.shape[1] for part in x))
        gaps = jax.vmap(Feasible.gaps)(fine, jnp.hstack(x), jnp.hstack(density))
        scale = jax.vmap(lambda search: search.scale)(search)
        residual = jnp.maximum(gaps.sum(axis=1), 0) / scale
        return costates, jnp.where(jnp.isfinite(costates).all(axis=(0, 1)), residual, jnp.nan)


def _other_starts(scouted: Array) -> tuple[Array, Array]:
    """Three more guesses to start from, and whether each is new.

    Letting an epidemic run and suppressing it are often both local optima. They lie by the
    second dip in the values of the constant guesses, or by the bounds.
    """
    values, first = scouted[: len(_LEVELS)], scouted.argmin()
    padded = jnp.pad(values, 1, constant_values=jnp.inf)
    dips = (values < padded[:-2]) & (values <= padded[2:]) & (jnp.arange(len(values)) != first)
    second = jnp.where(dips[1:-1], values[1:-1], jnp.inf).argmin() + 1
    origins = jnp.array([second, 0, len(values) - 1])
    return origins, (origins != first) & jnp.array([dips[second], True, True])
