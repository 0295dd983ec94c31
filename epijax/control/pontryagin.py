"""Pontryagin's conditions along a trajectory, with the Hamiltonian derived by autodiff.

Nothing here uses the gradient that the optimiser followed, so it is a check on that gradient too.
"""

from dataclasses import replace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from epijax.control.problem import Problem
from epijax.solve.block import Block
from epijax.solve.rodas import Rodas5P
from epijax.solve.schedule import Piece

_RTOL = 1e-6
_MAX_STEPS = 200_000


def hamiltonian(problem: Problem, block: Block, t: Array, y: Array, costate: Array) -> Array:
    """H = running + costate . f, summed over the runs, which are independent."""
    return (block.apply(problem.running_cost, t, y)[0] + (costate * block.rates(t, y)).sum(0)).sum()


def costates(problem: Problem, block: Block, times: Array, path: Array, active: Array) -> Array:
    """Solve costate' = -dH/dy back from the gradient of the terminal cost, along the `path`."""
    curve = diffrax.CubicInterpolation(times, diffrax.backward_hermite_coefficients(times, path))
    last = jax.grad(lambda y: problem.terminal_cost(block, y).sum())(path[-1])
    stop = times[-1]

    def backwards(s: Any, costate: Array, args: None) -> Array:
        slope = jax.grad(hamiltonian, 3)(
            problem, block, stop - s, curve.evaluate(stop - s), costate
        )
        return jnp.where(active & jnp.isfinite(slope), slope, 0)

    # A costate is a price per head: what is small depends on the size of its compartment.
    size = jnp.where(active, abs(path).max(axis=0), 0) + 1e-300
    pull = jax.vmap(backwards, (0, None, None))(times, jnp.zeros_like(last), None)
    stake = jnp.nan_to_num((abs(last) + stop * abs(pull).mean(axis=0)) * size).sum(axis=0) + 1e-300
    unit = jnp.where(active, jnp.minimum(stake / size, 1e100), 1)
    jumps = [jnp.ravel(stop - edges) for edges in block.edges(jumps_only=True)]
    controller: diffrax.AbstractAdaptiveStepSizeController = diffrax.PIDController(
        rtol=_RTOL, atol=1e-3 * _RTOL, norm=lambda error: abs(error).max(), dtmax=problem.times[1]
    )
    if jumps:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.concatenate(jumps))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, scaled, args: backwards(s, scaled * unit, args) / unit),
        Rodas5P(),
        t0=jnp.zeros_like(stop),
        t1=stop,
        dt0=None,
        y0=jnp.where(active, last / unit, 0),
        saveat=diffrax.SaveAt(ts=stop - times[::-1]),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    scaled: Any = solution.ys
    return scaled[::-1] * unit


def switching(
    problem: Problem, block: Block, times: Array, path: Array, costate: Array
) -> dict[str, Array]:
    """dH/du for each control that is a function of time, by (time, run)."""

    def at(t: Array, y: Array, costate: Array) -> dict[str, Array]:
        def with_controls(controls: dict[str, Array]) -> Array:
            pieces = {key: Piece(value) for key, value in controls.items()}
            changed = replace(block, schedules={**block.schedules, **pieces})
            return hamiltonian(problem, changed, t, y, costate)

        now = block.parameters_at(t)
        return jax.grad(with_controls)(
            {c.key: now[c.key] for c in problem.levers if not c.constant}
        )

    return jax.vmap(at)(times, path, costate)
