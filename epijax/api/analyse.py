"""The analyses of one run, as a pure function."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from epijax.analysis.checks import analyses
from epijax.analysis.quantities import Analysis
from epijax.api.one_run import instance_with, is_traced, only_run
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import Problem
from epijax.errors import require_known
from epijax.model import ranges
from epijax.model.instance import Values
from epijax.model.model import Model
from epijax.model.outputs import ANALYSES, AnalysisOptions


def analyse(
    model: Model | str,
    outputs: Sequence[str] = ("r0",),
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
    r0_at: Literal["start", "rest"] | None = None,
    bifurcation_along: str | None = None,
) -> dict[str, Array]:
    """R0, equilibria and the like, for one run. It works under `jax.jit` and `jax.vmap`.

    Args:
        model: A `Model`, or the name of a built-in one.
        outputs: Any of `r0`, `r0_sensitivity`, `dfe`, `endemic`, `bifurcation` and the model's
            derived quantities. `r0` and derived quantities can also be differentiated.
        parameters: Values over the model's defaults.
        initial: Initial values over the model's defaults.
        r0_at: With `bifurcation_along`, as under a spec's [output].

    Returns:
        The variables that a sweep would store, and `status`. `r0_sensitivity` is in the order of
        `model.parameters`. They are computed in float64, and returned in JAX's current precision.
        The warnings that depend on the results are given only if those are not traced.

    Example:
        >>> found = analyse("seir_holling", parameters={"beta": 0.003}, r0_at="rest")
        >>> round(float(found["r0"]), 3)
        61.475
    """
    instance, traced = instance_with(model, parameters or {}, initial or {})
    outputs = (outputs,) if isinstance(outputs, str) else tuple(outputs)
    require_known("output", outputs, [*ANALYSES, *instance.system.model.derived])
    options = AnalysisOptions(r0_at, bifurcation_along).check(outputs)
    if not traced:
        ranges.check(instance, {})
    # The model's structure is probed at values other than zero for those not yet known.
    spans = {key: np.array([0.5, 1]) * (np.max(instance.fixed[key]) or 0.1) for key in traced}
    dtype = jnp.result_type(float)
    with jax.enable_x64(True):
        problem = Problem.of(instance, Equations(instance.system))
        analysis = Analysis.of(problem, outputs, spans, options)
        results = _analyse(analysis, {key: jnp.asarray(v, float) for key, v in traced.items()})
        found = [] if is_traced(results) else _warnings_of_results(analysis, results)
        for warning in (*analysis.warnings, *found):
            warnings.warn(warning, UserWarning, stacklevel=2)
        return {name: a if name == "status" else a.astype(dtype) for name, a in results.items()}


def _warnings_of_results(analysis: Analysis, results: Mapping[str, Array]) -> list[str]:
    found = [
        described.warning.format(runs="this run")
        for name, described in analysis.variables.items()
        if described.warning and results[name] == 0
    ]
    if analysis.state_may_matter:
        analysis = analysis if "r0" in results else replace(analysis, names=("r0",))
        at_rest = results if "r0" in results else _analyse(analysis, {})
        at_start = _analyse(replace(analysis, also_at_start=True), {})
        found += analyses.of_state(*(np.atleast_1d(own["r0"]) for own in (at_rest, at_start)))
    return found


@jax.jit
def _analyse(analysis: Analysis, values: Values) -> dict[str, Array]:
    return only_run(analysis(values, jnp.ones(1, bool)))
