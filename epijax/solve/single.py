"""What the pure functions of one run share."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.errors import InputError, require_known
from epijax.model.model import Model
from epijax.model.scenario import Scenario, Values, initial_key
from epijax.status import Status


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def run_values(
    model: Model, parameters: Mapping[str, Any], initial: Mapping[str, Any]
) -> dict[str, Any]:
    require_known("parameter", parameters, model.declared)
    require_known("compartment", initial, model.compartments)
    values = {**parameters, **{initial_key(name): value for name, value in initial.items()}}
    if wrong := [key for key, value in values.items() if np.ndim(value) != 0]:
        raise InputError(f"{wrong[0]} must be one number; use jax.vmap or epijax.run for many runs")
    return values


def one_run(
    scenario: Scenario, values: Values, kernel: Callable[[Values, Array], dict[str, Array]]
) -> dict[str, Array]:
    """A kernel's results for a block of one run, without the axis of runs, and NaN if it failed."""
    valid = jnp.atleast_1d(scenario.valid(values, jnp))
    results = kernel(values, valid)
    status = jnp.where(valid, results.pop("status"), int(Status.INVALID))[0].astype(jnp.int32)
    # Multiplying, where a `where` would give a failed run the plausible gradient 0.
    mask = jnp.where(status == int(Status.OK), 1.0, jnp.nan)
    return {name: mask * array[..., 0] for name, array in results.items()} | {"status": status}
