"""What `simulate` and `analyse` share: reading their arguments, and returning one run's results.

Both take either a *plain* `Model`, or a *spec*: the tables of a TOML file, which add to a model. A
*run* is one set of parameter values. The solver and the analyses work on a *block*: several runs
side by side, along the last axis of every array. `simulate` and `analyse` use a block of one run. A
*key* names a value of a run: a parameter by its own name, and an initial value as `initial.I`.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from epijax.errors import InputError, require_known
from epijax.expressions.strata import Value
from epijax.model.builtin import builtin
from epijax.model.instance import ModelInstance, initial_key
from epijax.model.model import Model
from epijax.numerics.shapes import Results
from epijax.status import KEEP_RESULTS

if TYPE_CHECKING:
    from epijax.spec.schema.spec import Spec

ModelOrSpec: TypeAlias = "Model | Spec | Mapping[str, Any] | str | os.PathLike[str]"
"""A `Model` or a built-in one's name; or else a `Spec`, its tables or its path."""

Schedules = Mapping[str, tuple[Sequence[Any], Sequence[Any]]]
"""For each parameter that changes, `(times, values)`: `values[i]` holds from `times[i]`."""


def is_traced(value: object) -> bool:
    """Return whether the value, or any leaf of it, is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def plain_model(model: ModelOrSpec, scenario: str | None) -> Model | None:
    """Return the `Model` that the argument is or names, or None if the argument is a spec.

    Text is the name of a built-in model unless it has a dot or a slash, as a path does.

    Raises:
        InputError: A `scenario` is asked of a plain model, which has none.
    """
    if isinstance(model, str) and set(model).isdisjoint("./\\"):
        model = builtin(model)
    if not isinstance(model, Model):
        return None
    if scenario is not None:
        raise InputError("scenario= chooses among the [scenarios] of a spec, and this is a Model")
    return model


def instance_with(
    model: Model, parameters: Mapping[str, Value], initial: Mapping[str, Value]
) -> tuple[ModelInstance, dict[str, Value]]:
    """Split the given values into those that JAX is tracing and those that are plain numbers.

    Returns:
        A `ModelInstance`, which is the model with the plain numbers in place of its defaults; and
        the traced values by key.
    """
    require_known("parameter", parameters, model.declared)
    require_known("compartment", initial, model.compartments)
    values = {name: model.laid_out(name, value) for name, value in parameters.items()}
    values |= {initial_key(name): model.laid_out(name, value) for name, value in initial.items()}
    traced = {key: value for key, value in values.items() if is_traced(value)}
    known = {key: np.asarray(value, float) for key, value in values.items() if key not in traced}
    instance = ModelInstance.without_spec(model)
    return replace(instance, fixed={**instance.fixed, **known}), traced


def check_schedule(name: str, times: Sequence[Value], values: Sequence[Value]) -> None:
    """Raise `InputError` unless `name` may be scheduled, and has one value for each time.

    The parameter `order`, the order of a fractional time derivative, may not be scheduled.
    """
    if name == "order":
        raise InputError("order cannot change over time")
    if len(times) != len(values):
        raise InputError(f"the schedule of {name} has {len(times)} times but {len(values)} values")


def only_run(results: Results) -> dict[str, Shaped[Array, "*any"]]:
    """Drop the last axis from the results of a block of one run. If the run failed, give NaN."""
    status = results.pop("status")[0].astype(jnp.int32)
    # Multiply by NaN, since `jnp.where` on the results would give a failed run the gradient 0.
    mask = jnp.where(jnp.isin(status, np.array(KEEP_RESULTS)), 1.0, jnp.nan)
    return {name: mask * array[..., 0] for name, array in results.items()} | {"status": status}
