"""The check of array annotations is in force, and finds what it is meant to find."""

import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import Array, Float, jaxtyped

from epijax.numerics import linalg
from tests.support import shape_checks


def reported():
    found = [what for _, what in shape_checks.mismatches]
    shape_checks.mismatches.clear()
    return found


@jaxtyped(typechecker=shape_checks.check_arrays)
def scale(
    state: Float[Array, "rows runs"], factor: Float[Array, " runs"] | None
) -> Float[Array, " runs"]:
    return state[0]


@pytest.mark.parametrize(
    ("state", "factor", "wrong"),
    [
        (np.ones((3, 4)), np.ones(4), []),
        (np.ones((3, 4)), None, []),
        (np.ones((3, 4)), np.ones(3), ["factor"]),
        (np.ones((3, 4)), np.ones(4, int), ["factor"]),
        (np.ones((3, 4, 5)), None, ["state", "the result"]),
    ],
)
def test_ranks_sizes_and_dtypes_are_checked(state, factor, wrong):
    scale(state, factor)
    assert reported() == wrong


def test_the_source_is_checked():
    linalg.select_runs(jnp.ones(2), jnp.ones(2), jnp.zeros(2))  # A mask must be boolean.
    assert reported() == ["mask"]
