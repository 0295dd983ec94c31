"""The function that a sweep compiles: one solve of a block of runs, which are stepped together."""

import math

import jax.numpy as jnp
from jax import lax

from epijax.dynamics.block import Block
from epijax.jobs.sweep.integration import SweepProblem
from epijax.model.instance import Values
from epijax.numerics.shapes import Mask, Results
from epijax.solve.integrate import integrate


def solve_block(sweep: SweepProblem, values: Values, active: Mask) -> Results:
    """Return `status` and the outputs of a block of runs, with the runs on the last axis.

    Args:
        values: The values in which the runs differ, by their keys in the spec.
        active: False for the runs that only fill the block.
    """
    block = Block.from_problem(sweep.problem, values, len(active))
    times = sweep.times.astype(block.initial.dtype)
    outcome = integrate(sweep.method, block, times, sweep.outputs.request(), active)
    if sweep.digits and outcome.paths is not None:  # Zeroed bits compress to nothing on disk.
        bits = math.ceil(sweep.digits * math.log2(10))
        paths = lax.reduce_precision(outcome.paths, jnp.finfo(times.dtype).nexp, bits)
        outcome = outcome._replace(paths=paths)
    return sweep.outputs.read(block, times[-1], outcome) | {"status": outcome.status}
