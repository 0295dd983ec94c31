"""Computing in float64 for a caller who has left JAX in float32.

Root finding needs float64 to converge: for equilibria, or for the beta that makes R0 = 2.5.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from epijax.model.instance import Values


def current_dtype() -> Any:
    """Return the name of JAX's current precision: "float32", unless x64 is enabled."""
    return jnp.result_type(float).name


def in_float64(function: Callable[[Values], PyTree], values: Values) -> PyTree:
    """Return `function(values)`, computed in float64 and rounded to JAX's current precision.

    In float32, `jax.grad` would transpose the derivative after float64 has been switched off again.
    So the Jacobian is computed here as well, and only its product with the tangents is left to JAX.

    Args:
        function: Maps a dict of arrays to a pytree of arrays of floats.
    """
    values = {key: jnp.asarray(value, float) for key, value in values.items()}
    if current_dtype() == "float64":
        return function(values)

    def rounded(compute: Callable[[Values], PyTree], values: Values) -> PyTree:
        """Return `compute(values)` in float32, having computed it in float64."""
        with jax.enable_x64(True):
            found = compute({key: value.astype(jnp.float64) for key, value in values.items()})
            return jax.tree.map(lambda array: array.astype(jnp.float32), found)

    @jax.custom_jvp
    def evaluate(values: Values) -> PyTree:
        """Return the function's results, with the derivative that is defined below."""
        return rounded(function, values)

    @evaluate.defjvp
    def with_tangents(primals: tuple[Values], tangents: tuple[Values]) -> tuple[PyTree, PyTree]:
        """Return the results, and for each the product of its Jacobian with the tangents."""

        def product(_: jax.Array, by_key: Values) -> jax.Array:
            """Return one result's tangent, from its Jacobians in each of the values."""
            terms = [jnp.tensordot(by_key[key], t, t.ndim) for key, t in tangents[0].items()]
            return sum(terms[1:], terms[0])

        results = evaluate(*primals)
        return results, jax.tree.map(product, results, rounded(jax.jacfwd(function), *primals))

    return evaluate(values) if values else rounded(function, values)
