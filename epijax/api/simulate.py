"""One run as a pure function, for use under `jit`, `vmap` and `grad`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from epijax.api.one_run import instance_with, is_traced, only_run
from epijax.api.vmap_rule import Blocks, mappable
from epijax.dynamics.block import Block
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import NEVER, Problem
from epijax.dynamics.request import Differentiation
from epijax.errors import InputError, require_known
from epijax.expressions.formula import Formula
from epijax.model import ranges
from epijax.model.instance import ModelInstance, ScheduleFormulas, Values
from epijax.model.model import Model
from epijax.model.outputs import ALONG_TIME, outputs_of
from epijax.model.solver_options import SolverOptions
from epijax.numerics.linalg import SMALL
from epijax.numerics.shapes import Codes, Mask, Results, Times
from epijax.solve.integrate import escalate
from epijax.solve.methods import Attempt, attempts
from epijax.solve.outputs import Outputs


def simulate(
    model: Model | str,
    times: ArrayLike | Sequence[float],
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
    schedules: Mapping[str, tuple[Sequence[ArrayLike], Sequence[ArrayLike]]] | None = None,
    summaries: Sequence[str] = (),
    method: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    dtmax: float | None = None,
    steps: int | None = None,
    differentiation: Literal["reverse", "forward"] = "reverse",
) -> dict[str, Array]:
    """Integrate one run from t = 0, in JAX's current precision.

    Under `vmap`, runs with the same `times` are solved in blocks that share their steps, as in a
    sweep. A result then depends on the others only within the tolerance.

    Args:
        model: A `Model`, or the name of a built-in one.
        times: When to report the compartments. The last is the end of the run.
        parameters: Values over the model's defaults. An `order` that is traced, or below 1, turns
            on Caputo memory.
        initial: Initial values over the model's defaults.
        schedules: For a parameter, `(times, values)`: `values[i]` holds from `times[i]`.
        summaries: Names such as `I_peak`, `I_peak_time`, `R_final`, `I_integral`.
        method: With `rtol`, `atol`, `max_steps`, `dtmax` and `steps`: as in a spec's [solver].
        differentiation: "reverse" for `jax.grad`; "forward" for `jax.jvp` and `jax.jacfwd`.

    Returns:
        Each compartment along `times`, each summary, and `status`. In a run that failed, all but
        `status` are NaN; one that is `Status.UNDEFINED` is NaN only in some summary. Any strata
        come after the time. They are differentiable in `parameters`, `initial` and `schedules`.

    Example:
        >>> run = simulate("seir_holling", [0.0, 100.0, 2000.0], parameters={"beta": 0.03})
        >>> round(float(run["I"][-1]), 2)
        11.71
    """
    instance, traced = instance_with(model, parameters or {}, initial or {})
    system = instance.system
    require_known("parameter", schedules or {}, system.model.declared)
    offered = outputs_of(system)
    require_known("summary", summaries, [n for n, o in offered.items() if o.kind not in ALONG_TIME])
    instance, entries = _scheduled(instance, schedules or {})
    if not traced and not is_traced(entries):
        ranges.check(replace(instance, fixed={**instance.fixed, **entries}), {})
    if np.ndim(times) != 1 or not np.size(times):
        raise InputError("times must be a one-dimensional array, such as jnp.linspace(0, 100, 101)")
    if not is_traced(times) and not _in_order(np.asarray(times)):
        raise InputError("times must not decrease or be negative, and must end after 0")

    dtype: Any = jnp.result_type(float).name
    options = SolverOptions(
        method=method,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        dtmax=dtmax,
        steps=steps,
        dtype=dtype,
    )
    memory = options.uses_memory("order" in traced or bool(instance.fixed["order"] != 1))
    options.check_size(system.size, memory=memory)
    methods = attempts(
        options, memory=memory, rows=system.size, points=np.size(times), differentiated=True
    )
    values = {key: jnp.asarray(value, dtype) for key, value in (traced | entries).items()}
    problem = Problem.of(instance, Equations(system, dtype), values)
    problem = replace(problem, fixed={k: np.asarray(v, dtype) for k, v in problem.fixed.items()})
    outputs = Outputs(tuple(offered[name] for name in (*system.rows, *summaries)))
    return _simulate(problem, values, jnp.asarray(times, dtype), outputs, methods, differentiation)


@eqx.filter_jit
def _simulate(
    problem: Problem,
    values: Values,
    times: Times,
    outputs: Outputs,
    methods: tuple[Attempt, ...],
    differentiation: Differentiation,
) -> dict[str, Array]:
    def solve(
        mode: Differentiation, shared: tuple[Problem, Times], values: Values, active: Mask
    ) -> tuple[Results, Codes]:
        problem, times = shared
        block = Block.for_derivatives(problem, values, len(active))
        outcome = escalate(methods, block, times, outputs.request(mode), active)
        results = outputs.read(block, times[-1], outcome)
        return results, outputs.status(block, outcome, results)

    alone = tuple(status for own in methods if own.width == 1 for status in own.takes)
    widest = min(methods[0].width, 64 if problem.equations.system.size <= SMALL else 16)
    values = {key: jnp.atleast_1d(value) for key, value in values.items()}
    results, status = mappable(
        solve, differentiation, Blocks(widest, alone), (problem, times), values
    )
    return only_run(results | {"status": status})


def _in_order(times: np.ndarray) -> bool:
    return bool(0 < times[-1] < np.inf and (np.diff(times, prepend=0) >= 0).all())


def _scheduled(
    instance: ModelInstance,
    schedules: Mapping[str, tuple[Sequence[ArrayLike], Sequence[ArrayLike]]],
) -> tuple[ModelInstance, dict[str, Any]]:
    """The scenario with these schedules, and their times and levels, each under its own key."""
    entries: dict[str, Any] = {}
    steps = {}
    for name, (edges, levels) in schedules.items():
        if name == "order":
            raise InputError("order cannot change over time")
        if len(edges) != len(levels):
            raise InputError(
                f"the schedule of {name} has {len(edges)} times but {len(levels)} values"
            )
        axes, laid_out = instance.axes(name), instance.system.model.laid_out
        times = {f"{name}.times[{i}]": edge for i, edge in enumerate(edges)}
        values = {f"{name}.values[{i}]": laid_out(name, level) for i, level in enumerate(levels)}
        # Known times are shared by the runs, and need no derivative. Each run checks any others.
        known = {key: float(np.asarray(e)) for key, e in times.items() if not is_traced(e)}
        if not _in_order(np.array([*known.values(), NEVER])):
            known = {}
        times_in_order = [Formula((known[k],)) if k in known else Formula.named(k) for k in times]
        steps[name] = ScheduleFormulas(
            [Formula((0.0,)), *times_in_order],
            [Formula.named(key, axes) for key in (name, *values)],
        )
        entries |= {key: edge for key, edge in times.items() if key not in known} | values
    return replace(instance, schedules=steps), entries
