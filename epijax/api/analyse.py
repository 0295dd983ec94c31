"""`epijax.analyse`: R0, the equilibria and the bifurcation of one run, as a pure function.

A *run* is one set of parameter values. The caller gives either a *plain* `Model`, or a *spec*: the
tables of a TOML file, such as [output], which add to a model. Either is turned into an `Analysis`,
a callable pytree that computes the wanted outputs without integrating over time. A *key* names a
value of the run: a parameter by its own name, and an initial value as `initial.I`.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from epijax.analysis.checks import analyses
from epijax.analysis.kernel import Analysis
from epijax.api.one_run import ModelOrSpec, instance_with, is_traced, only_run, plain_model
from epijax.api.precision import in_float64
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import Problem
from epijax.errors import require_known
from epijax.model import ranges
from epijax.model.instance import Values
from epijax.model.model import Model
from epijax.model.outputs import ANALYSES, AnalysisOptions
from epijax.model.solver_options import SolverOptions


def analyse(
    model: ModelOrSpec,
    outputs: Sequence[str] | None = None,
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
    scenario: str | None = None,
    r0_at: Literal["start", "rest"] | None = None,
    bifurcation_along: str | None = None,
) -> dict[str, Array]:
    """Return R0, equilibria and the like for one run. It works under `jax.jit` and `jax.vmap`.

    Args:
        model: A `Model`, or the name of a built-in one. Or a spec: a `Spec`, a file's path or a
            dict of its tables. A parameter that changes over time is taken at t = 0.
        outputs: Any of `r0`, `r0_sensitivity`, `dfe`, `endemic`, `bifurcation`, the model's derived
            quantities, and a calibrated parameter: one that the spec chooses so that R0 has a given
            value. `r0`, derived quantities and a calibrated parameter are differentiable. The
            default is the analyses under the spec's [output], or else `r0`.
        parameters: Values that replace the model's or the spec's, as in `simulate`.
        initial: Initial values that replace the model's or the spec's.
        scenario: Which of the spec's [scenarios] to analyse. It is required if there are any.
        r0_at: The population in which R0 is taken: the initial one ("start"), or the disease-free
            equilibrium ("rest"). It overrides the same option under a spec's [output].
        bifurcation_along: The parameter that `bifurcation` varies. It too overrides the spec's.

    Returns:
        The outputs, named as in the results of `epijax.run`, and `status`. `r0_sensitivity` has
        R0's elasticity in each parameter, in the order of `model.parameters`. For a spec, the order
        is that of the coordinate `parameter` in `epijax.run`'s results, and each elasticity is also
        given by name, as in `r0_sensitivity.beta`. The outputs are computed in float64, and
        returned in JAX's current precision. Under tracing, warnings that depend on the outputs'
        values are skipped.

    Example:
        >>> found = analyse("seir_holling", parameters={"beta": 0.003}, r0_at="rest")
        >>> round(float(found["r0"]), 3)
        61.475
    """
    names = (outputs,) if isinstance(outputs, str) else outputs
    options = AnalysisOptions(r0_at, bifurcation_along)
    parameters, initial = parameters or {}, initial or {}
    if plain := plain_model(model, scenario):
        analysis, traced = _analysis_of_model(plain, names, options, parameters, initial)
    else:
        analysis, traced = _analysis_of_spec(model, names, options, parameters, initial, scenario)
    results = in_float64(partial(_analyse, analysis), traced)
    results["status"] = results["status"].astype(jnp.int32)
    with jax.enable_x64(True):
        of_results = [] if is_traced(results) else _warnings_of_results(analysis, results)
    for warning in (*analysis.warnings, *of_results):
        warnings.warn(warning, UserWarning, stacklevel=2)
    if not plain and "r0_sensitivity" in results:
        elasticities = zip(analysis.parameters, results["r0_sensitivity"], strict=True)
        results |= {f"r0_sensitivity.{name}": elasticity for name, elasticity in elasticities}
    return results


def _analysis_of_model(
    model: Model,
    names: Sequence[str] | None,
    options: AnalysisOptions,
    parameters: Mapping[str, ArrayLike],
    initial: Mapping[str, ArrayLike],
) -> tuple[Analysis, Values]:
    """Return the `Analysis` of a plain `Model`, and the arguments that are traced, by key."""
    instance, traced = instance_with(model, parameters, initial)
    names = ("r0",) if names is None else tuple(names)
    require_known("output", names, [*ANALYSES, *model.derived])
    options.check(names)
    if not traced:
        ranges.check_ranges(instance, {})
    # `Analysis.of` finds the structure of infection by evaluating the model. A traced value has no
    # number yet, so it gets stand-ins. These are not 0, which would hide a term.
    spans = {key: np.array([0.5, 1]) * (np.max(instance.fixed[key]) or 0.1) for key in traced}
    with jax.enable_x64(True):
        problem = Problem.from_instance(instance, Equations(instance.system))
        return Analysis.of(problem, names, spans, options), traced


def _analysis_of_spec(
    model: ModelOrSpec,
    names: Sequence[str] | None,
    options: AnalysisOptions,
    parameters: Mapping[str, ArrayLike],
    initial: Mapping[str, ArrayLike],
    scenario: str | None,
) -> tuple[Analysis, Values]:
    """Return the `Analysis` of a spec, and the arguments that are traced, by key.

    The spec's [output] gives the names and the options that the call omits.
    """
    from epijax.api import spec_run  # It loads the readers of specs and files.

    prepared, traced = spec_run.prepare_run(
        spec_run.read_spec(model),
        SolverOptions(),  # Nothing is integrated.
        parameters=parameters,
        initial=initial,
        schedules={},
        scenario=scenario,
    )
    setup = prepared.setup
    names = (setup.wanted.analysed or ("r0",)) if names is None else tuple(names)
    calibrated = [setup.instance.target.key] if setup.instance.target else []
    require_known("output", names, [*ANALYSES, *setup.system.model.derived, *calibrated])
    stated = setup.wanted.options
    if options.r0_at is None and not {"r0", "r0_sensitivity"}.isdisjoint(names):
        options = options._replace(r0_at=stated.r0_at)
    if options.bifurcation_along is None and "bifurcation" in names:
        options = options._replace(bifurcation_along=stated.bifurcation_along)
    with jax.enable_x64(True):
        return Analysis.of(prepared.problem, names, setup.spans, options.check(names)), traced


def _warnings_of_results(analysis: Analysis, results: Mapping[str, Array]) -> list[str]:
    """Return warnings if equilibria may be missing, or if R0 depends on the choice of `r0_at`.

    No value may be traced, since R0 is computed again, to compare "start" with "rest".
    """
    found = [
        described.warning.format(runs="this run")
        for name, described in analysis.variables.items()
        if described.warning and results[name] == 0
    ]
    if analysis.state_may_matter:
        analysis = analysis if "r0" in results else replace(analysis, names=("r0",))
        at_rest = results if "r0" in results else _analyse(analysis, {})
        at_start = _analyse(replace(analysis, also_at_start=True), {})
        found += analyses.warnings_of_r0_state(
            np.atleast_1d(at_rest["r0"]), np.atleast_1d(at_start["r0"])
        )
    return found


@jax.jit
def _analyse(analysis: Analysis, values: Values) -> dict[str, Array]:
    """Return the analysis of one run, in which `values` override the problem's.

    The status is given as a float, since `in_float64` differentiates every result.
    """
    results = only_run(analysis(values, jnp.ones(1, bool)))
    return results | {"status": results["status"].astype(float)}
