"""The kernel of a sweep."""

import math

import jax.numpy as jnp
from jax import lax

from epijax.dynamics.block import Block
from epijax.jobs.sweep.integration import Sweep
from epijax.model.instance import Values
from epijax.numerics.shapes import Mask, Results
from epijax.solve.integrate import integrate


def run(sweep: Sweep, values: Values, active: Mask) -> Results:
    block = Block.of(sweep.problem, values, len(active))
    times = sweep.times.astype(block.initial.dtype)
    outcome = integrate(sweep.method, block, times, sweep.outputs.request(), active)
    if sweep.digits and outcome.paths is not None:  # Bits of zero take no room on the disk.
        bits = math.ceil(sweep.digits * math.log2(10))
        paths = lax.reduce_precision(outcome.paths, jnp.finfo(times.dtype).nexp, bits)
        outcome = outcome._replace(paths=paths)
    return sweep.outputs.read(block, times[-1], outcome) | {"status": outcome.status}
