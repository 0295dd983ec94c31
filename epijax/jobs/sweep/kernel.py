"""The function that a sweep compiles: the integration of one block of runs.

A *run* is one set of the model's values, and the runs of a *block* share each step of the solver.
"""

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
        sweep: What all runs share: the model, the method, the times to save and the outputs.
        values: The values in which the runs differ, by name, such as `beta` or `initial.I`.
        active: False for the runs that only pad the block to its fixed width.
    """
    block = Block.from_problem(sweep.problem, values, len(active))
    times = sweep.times.astype(block.initial.dtype)
    outcome = integrate(sweep.method, block, times, sweep.outputs.request(), active)
    # Round the trajectories to `digits` significant digits. Zeroed bits compress well on disk.
    if sweep.digits and outcome.paths is not None:
        bits = math.ceil(sweep.digits * math.log2(10))
        paths = lax.reduce_precision(outcome.paths, jnp.finfo(times.dtype).nexp, bits)
        outcome = outcome._replace(paths=paths)
    return sweep.outputs.read(block, times[-1], outcome) | {"status": outcome.status}
