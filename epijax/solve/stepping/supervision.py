"""What the supervisors of ordinary and of Caputo solves share.

A *supervisor* keeps the status of each of the runs that are solved side by side, and reduces their
errors to one number for the step size controller.
"""

import diffrax
import jax.numpy as jnp
from jax import lax

from epijax.numerics.linalg import reduce_rows
from epijax.numerics.shapes import Codes, Flag, Mask, Scalar, State
from epijax.status import Status


def starting_status(active: Mask) -> Codes:
    """Return the status OK for the `active` runs, and NOT_RUN for the inactive runs."""
    return jnp.where(active, int(Status.OK), int(Status.NOT_RUN)).astype(jnp.int32)


def stop_unless(any_run_left: Flag) -> diffrax.RESULTS:
    """Return the result of a step, which ends the solve early once every run has been dropped."""
    results = diffrax.RESULTS
    return results.where(any_run_left, results.successful, results.nonfinite)


def largest_ratio(ratios: State) -> Scalar:
    """Return the maximum of error ratios that are -1 or not negative, with NaN as infinity.

    A ratio is an error divided by its tolerance, and -1 marks a dropped run. Such floats are in the
    same order as their bits read as integers, and XLA vectorises a maximum of integers but not of
    floats.
    """
    integer = jnp.dtype(f"int{8 * ratios.dtype.itemsize}")
    bits = lax.bitcast_convert_type(jnp.where(jnp.isnan(ratios), jnp.inf, ratios), integer)
    return lax.bitcast_convert_type(reduce_rows(jnp.maximum, bits).max(), ratios.dtype)
