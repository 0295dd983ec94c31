"""The analyses of one run, as a pure function."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from epijax.analysis.names import ANALYSES
from epijax.analysis.quantities import Analysis
from epijax.errors import require_known
from epijax.model.builtin import builtin
from epijax.model.model import Model
from epijax.model.scenario import Scenario, model_values
from epijax.solve.single import is_traced, one_run, run_values


def analyse(
    model: Model | str,
    outputs: Sequence[str] = ("r0",),
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
) -> dict[str, Array]:
    """R0, equilibria and the like, for one run. It works under `jax.jit` and `jax.vmap`.

    Args:
        model: A `Model`, or the name of a built-in one.
        outputs: Any of `r0`, `r0_sensitivity`, `dfe`, `endemic`, `bifurcation` and the model's
            derived quantities. `r0` and derived quantities can also be differentiated.
        parameters: Values over the model's defaults.
        initial: Initial values over the model's defaults.

    Returns:
        The variables that a sweep would store, and `status`. `r0_sensitivity` is in the order of
        `model.parameters`. They are computed in float64, and returned in JAX's current precision.

    Example:
        >>> round(float(analyse("seir_holling", parameters={"beta": 0.003})["r0"]), 3)
        61.475
    """
    model = builtin(model) if isinstance(model, str) else model
    outputs = (outputs,) if isinstance(outputs, str) else tuple(outputs)
    require_known("output", outputs, [*ANALYSES, *model.derived])
    values, dtype = run_values(model, parameters or {}, initial or {}), jnp.result_type(float)
    concrete = {key: np.array([v], float) for key, v in values.items() if not is_traced(v)}
    if len(concrete) == len(values):
        Scenario(model, model_values(model)).check(concrete)
    zeros = frozenset(key for key, value in concrete.items() if value == 0)
    with jax.enable_x64(True):
        function = _compiled(model, outputs, frozenset(values) - zeros, zeros)
        results = function({key: jnp.asarray(value, float) for key, value in values.items()})
        return {name: a if name == "status" else a.astype(dtype) for name, a in results.items()}


@lru_cache(maxsize=32)
def _compiled(
    model: Model, outputs: tuple[str, ...], given: frozenset[str], zeros: frozenset[str]
) -> Any:
    """The model's structure is probed with the `zeros` at zero, and the `given` at other values."""
    scenario = Scenario(model, model_values(model))
    spans = {key: np.array([0.5, 1]) * (scenario.fixed[key] or 0.1) for key in sorted(given)}
    analysis = Analysis.of(scenario, outputs, spans | {key: np.zeros(1) for key in sorted(zeros)})
    return jax.jit(lambda values: one_run(scenario, values, analysis))
