"""What the pure functions of one run share."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from epijax.errors import InputError, require_known
from epijax.expressions.strata import Value
from epijax.model.builtin import builtin
from epijax.model.flows import Flows
from epijax.model.instance import ModelInstance, initial_key
from epijax.model.model import Model
from epijax.numerics.shapes import Results
from epijax.status import KEEP_RESULTS


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def instance_with(
    model: Model | str, parameters: Mapping[str, Value], initial: Mapping[str, Value]
) -> tuple[ModelInstance, dict[str, Value]]:
    """The model with those of the values that are known, and the others, which are traced."""
    model = builtin(model) if isinstance(model, str) else model
    if not isinstance(model, Model) or isinstance(model.field, Flows):
        raise InputError("the model must be an epijax.Model, or the name of a built-in one")
    require_known("parameter", parameters, model.declared)
    require_known("compartment", initial, model.compartments)
    values = {name: model.laid_out(name, value) for name, value in parameters.items()}
    values |= {initial_key(name): model.laid_out(name, value) for name, value in initial.items()}
    traced = {key: value for key, value in values.items() if is_traced(value)}
    known = {key: np.asarray(value, float) for key, value in values.items() if key not in traced}
    instance = ModelInstance.alone(model)
    return replace(instance, fixed={**instance.fixed, **known}), traced


def only_run(results: Results) -> dict[str, Shaped[Array, "*any"]]:
    """The results of a block of one run, without the axis of runs, and NaN if it failed."""
    status = results.pop("status")[0].astype(jnp.int32)
    # Multiplying, where a `where` would give a failed run the plausible gradient 0.
    mask = jnp.where(jnp.isin(status, np.array(KEEP_RESULTS)), 1.0, jnp.nan)
    return {name: mask * array[..., 0] for name, array in results.items()} | {"status": status}
