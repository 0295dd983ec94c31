"""`epijax.simulate`: one run as a pure function, for use under `jit`, `vmap` and `grad`.

The arguments are turned into a `Problem` while JAX traces, and that goes to the solver that a sweep
uses. It solves a *block*: runs side by side on the last axis, which share their steps.
`vmap_rule.py` makes `vmap` widen the block. A *key* names a value of a run: a parameter by its own
name, and an initial value as `initial.I`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from epijax.api.one_run import (
    ModelOrSpec,
    Schedules,
    check_schedule,
    instance_with,
    is_traced,
    only_run,
    plain_model,
)
from epijax.api.precision import current_dtype
from epijax.api.vmap_rule import Blocking, solve_one_run
from epijax.compile import widths
from epijax.dynamics.block import Block
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import NEVER, Problem
from epijax.dynamics.request import Differentiation
from epijax.errors import InputError, require_known
from epijax.expressions.formula import Formula
from epijax.model import ranges
from epijax.model.instance import ModelInstance, ScheduleFormulas, Values
from epijax.model.model import Model
from epijax.model.outputs import ALONG_TIME, ANALYSES, Output, outputs_of
from epijax.model.solver_options import SolverOptions
from epijax.numerics.shapes import Codes, Mask, Results, Times
from epijax.solve.integrate import integrate_with_fallbacks
from epijax.solve.methods import Attempt, choose_attempts
from epijax.solve.outputs import Outputs, may_be_undefined
from epijax.status import Status


class _Call(NamedTuple):
    """The arguments of `simulate`. `solver` has just those of the solver's options that are set."""

    times: Any
    parameters: Mapping[str, ArrayLike]
    initial: Mapping[str, ArrayLike]
    schedules: Schedules
    trajectories: Sequence[str] | None
    summaries: Sequence[str] | None
    solver: dict[str, Any]


class _Solve(NamedTuple):
    """All that the solver needs for one run.

    Attributes:
        values: Those that may be mapped or differentiated, by key. They override the problem's.
        memory: Whether the run has Caputo memory, that is, a fractional derivative.
    """

    problem: Problem
    values: Values
    times: Any
    outputs: Outputs
    options: SolverOptions
    memory: bool


def simulate(
    model: ModelOrSpec,
    times: ArrayLike | Sequence[Any] | None = None,
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
    schedules: Schedules | None = None,
    scenario: str | None = None,
    trajectories: Sequence[str] | None = None,
    summaries: Sequence[str] | None = None,
    method: str | None = None,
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
        model: A `Model`, or the name of a built-in one. Or a spec with its flows, strata,
            definitions, schedules and events: a `Spec`, a file's path or a dict of its tables.
        times: When to report the trajectories. The last is the end of the run. By default they are
            those of the spec's [time]. If that has an origin, they may be dates.
        parameters: Values that replace the model's defaults, or the spec's parameters and
            constants. All that the spec computes from them follows, as under a [grid]. One with
            strata is an array with an axis for each, or one number for all labels. An `order` that
            is traced, or below 1, turns on Caputo memory.
        initial: Initial values, which replace the model's or the spec's.
        schedules: For a parameter, `(times, values)`: `values[i]` holds from `times[i]`. It
            replaces any schedule that the spec has for that name.
        scenario: Which of the spec's [scenarios] to run. It is required if there are any.
        trajectories: What to report along `times`, such as `I`, a definition or `I_cumulative`. By
            default every compartment, and the trajectories of the spec's [output].
        summaries: Names such as `I_peak`, `I_peak_time`, `R_final`, `I_integral` or an event's
            `NAME_time`. By default those of the spec's [output], apart from analyses such as `r0`,
            which `analyse` gives.
        method: With `rtol`, `atol`, `max_steps`, `dtmax` and `steps`: as in a spec's [solver],
            which gives the defaults.
        differentiation: "reverse" for `jax.grad`; "forward" for `jax.jvp` and `jax.jacfwd`.

    Returns:
        Each trajectory along `times`, each summary, and `status`. Any strata come after the time.
        In a run that failed, all but `status` are NaN; one that is `Status.UNDEFINED` is NaN only
        in some output. They are differentiable in `parameters`, `initial` and `schedules`.

    Raises:
        InputError: An argument is wrong, or the spec describes more than one run, a fit or an
            optimal control.

    Example:
        >>> run = simulate("seir_holling", [0.0, 100.0, 2000.0], parameters={"beta": 0.03})
        >>> round(float(run["I"][-1]), 2)
        11.71
    """
    solver: dict[str, Any] = {"method": method, "rtol": rtol, "atol": atol}
    solver |= {"max_steps": max_steps, "dtmax": dtmax, "steps": steps}
    call = _Call(
        times=times,
        parameters=parameters or {},
        initial=initial or {},
        schedules=schedules or {},
        trajectories=trajectories,
        summaries=summaries,
        solver={name: value for name, value in solver.items() if value is not None},
    )
    plain = plain_model(model, scenario)
    solve = _solve_of_model(plain, call) if plain else _solve_of_spec(model, scenario, call)

    problem, dtype = solve.problem, solve.options.dtype
    times = _checked_times(solve.times, dtype)
    methods = choose_attempts(
        solve.options,
        memory=solve.memory,
        rows=problem.equations.system.size,
        points=len(times),
        differentiated=True,
    )
    fixed = {key: np.asarray(value, dtype) for key, value in problem.fixed.items()}
    values = {key: jnp.asarray(value, dtype) for key, value in solve.values.items()}
    problem = replace(problem, fixed=fixed)
    return _simulate(problem, values, times, solve.outputs, methods, differentiation)


def _solve_of_model(model: Model, call: _Call) -> _Solve:
    """Return the solve that a call asks of a plain `Model`."""
    if call.times is None:
        raise InputError("give the times, such as jnp.linspace(0, 100, 101)")
    instance, traced = instance_with(model, call.parameters, call.initial)
    system = instance.system
    require_known("parameter", call.schedules, model.declared)
    outputs = _choose_outputs(outputs_of(system), call, usual=list(system.rows))
    instance, entries = _with_schedules(instance, call.schedules)
    if not traced and not is_traced(entries):
        ranges.check_ranges(replace(instance, fixed={**instance.fixed, **entries}), {})
    options = SolverOptions(**call.solver, dtype=current_dtype())
    memory = options.uses_memory("order" in traced or bool(instance.fixed["order"] != 1))
    options.check_size(system.size, memory=memory)
    values = traced | entries
    problem = Problem.from_instance(instance, Equations(system, options.dtype), values)
    return _Solve(problem, values, call.times, outputs, options, memory)


def _solve_of_spec(model: ModelOrSpec, scenario: str | None, call: _Call) -> _Solve:
    """Return the solve that a call asks of a spec, whose tables fill in what the call omits."""
    from epijax.api import spec_run  # It loads the readers of specs and files.

    spec = spec_run.read_spec(model)
    dtype = spec.solver.dtype if "dtype" in spec.solver.model_fields_set else current_dtype()
    if dtype == "float64" != current_dtype():
        raise InputError(
            'solver.dtype is "float64", but JAX is in float32; call '
            'jax.config.update("jax_enable_x64", True) first'
        )
    options = replace(spec.solver.options(), **call.solver, dtype=dtype)
    run = spec_run.prepare_run(
        spec,
        options,
        parameters=call.parameters,
        initial=call.initial,
        schedules=call.schedules,
        scenario=scenario,
    )
    setup = run.prepared.setup
    offered = outputs_of(setup.system, setup.instance.changing, list(spec.event))
    listed = [output.name for output in setup.wanted.integrated]
    outputs = _choose_outputs(offered, call, usual=[*setup.system.rows, *listed])
    run.prepared.require_measurable([output.quantity for output in outputs.wanted])
    if call.times is None:
        times = setup.times(needed_for="simulate, unless that is given its times")
    else:
        times = spec_run.times_in_days(call.times, spec.origin)
    problem, values = run.calibrated(dtype)
    return _Solve(problem, values, times, outputs, options, setup.memory)


def _choose_outputs(offered: Mapping[str, Output], call: _Call, usual: Sequence[str]) -> Outputs:
    """Return the outputs that the call names, or for a kind that it omits, the `usual` ones."""
    along_time = {name: output for name, output in offered.items() if output.kind in ALONG_TIME}
    single = {name: output for name, output in offered.items() if name not in along_time}
    chosen: dict[str, Output] = {}
    for kind, names, known in (
        ("trajectory", call.trajectories, along_time),
        ("summary", call.summaries, single),
    ):
        if names is None:
            names = [name for name in usual if name in known]
        names = [names] if isinstance(names, str) else names
        if analyses := [name for name in names if name in ANALYSES and name not in known]:
            raise InputError(f"simulate has no {kind} {analyses[0]!r}; epijax.analyse gives that")
        require_known(kind, names, known)
        chosen |= {name: known[name] for name in names}
    if not chosen:
        raise InputError("nothing is asked for; list some trajectories or summaries")
    return Outputs(tuple(chosen.values()))


def _checked_times(times: Any, dtype: str) -> Times:
    """Return the times as an array. Their order is checked only if they are not traced."""
    array = jnp.asarray(times, dtype)
    if array.ndim != 1 or not array.size:
        raise InputError("times must be a one-dimensional array, such as jnp.linspace(0, 100, 101)")
    if not is_traced(times) and not _are_in_order(np.asarray(times)):
        raise InputError("times must not decrease or be negative, and must end after 0")
    return array


def _are_in_order(times: np.ndarray) -> bool:
    """Return whether the times never decrease, from 0 or later to a finite end after 0."""
    return bool(0 < times[-1] < np.inf and (np.diff(times, prepend=0) >= 0).all())


def _with_schedules(
    instance: ModelInstance, schedules: Schedules
) -> tuple[ModelInstance, dict[str, Any]]:
    """Return a plain model's instance with these schedules, and the values that they read.

    Each level gets a key of its own, such as `beta.values[0]`, and so does each traced time. Until
    a schedule's first time, the parameter keeps its fixed value.
    """
    entries: dict[str, Any] = {}
    formulas = {}
    for name, (edges, levels) in schedules.items():
        check_schedule(name, edges, levels)
        axes, laid_out = instance.axes(name), instance.system.model.laid_out
        times = {f"{name}.times[{i}]": edge for i, edge in enumerate(edges)}
        values = {f"{name}.values[{i}]": laid_out(name, level) for i, level in enumerate(levels)}
        # Known times are shared by the runs, and need no derivative. Each run checks any others.
        known = {key: float(np.asarray(edge)) for key, edge in times.items() if not is_traced(edge)}
        if not _are_in_order(np.array([*known.values(), NEVER])):
            known = {}
        edge_formulas = [
            Formula.constant(known[key]) if key in known else Formula.named(key) for key in times
        ]
        formulas[name] = ScheduleFormulas(
            [Formula.constant(0), *edge_formulas],
            [Formula.named(key, axes) for key in (name, *values)],
        )
        entries |= {key: edge for key, edge in times.items() if key not in known} | values
    return replace(instance, schedules=formulas), entries


@eqx.filter_jit
def _simulate(
    problem: Problem,
    values: Values,
    times: Times,
    outputs: Outputs,
    methods: tuple[Attempt, ...],
    differentiation: Differentiation,
) -> dict[str, Array]:
    """Return one run's outputs and status, from the first of the `methods` that solves it."""

    def solve(
        mode: Differentiation, shared: tuple[Problem, Times], values: Values, active: Mask
    ) -> tuple[Results, Codes]:
        """Return the outputs and the statuses of a block, which `vmap` may have widened."""
        problem, times = shared
        block = Block.for_derivatives(problem, values, len(active))
        outcome = integrate_with_fallbacks(methods, block, times, outputs.request(mode), active)
        results = outputs.read(block, times[-1], outcome)
        status = outputs.status(block, outcome, results)
        return results, _mark_undefined_paths(status, results, outputs, problem, times)

    retried_alone = tuple(
        status for attempt in methods if attempt.width == widths.ALONE for status in attempt.takes
    )
    widest = widths.vmap_width(methods[0].width, rows=problem.equations.system.size)
    values = {key: jnp.atleast_1d(value) for key, value in values.items()}
    results, status = solve_one_run(
        solve, differentiation, Blocking(widest, retried_alone), (problem, times), values
    )
    return only_run(results | {"status": status})


def _mark_undefined_paths(
    status: Codes, results: Results, outputs: Outputs, problem: Problem, times: Times
) -> Codes:
    """Return the statuses, with UNDEFINED for a solved run whose trajectory is NaN after t = 0."""
    for output in outputs.wanted:
        if output.kind in ALONG_TIME and may_be_undefined(output, problem.equations.system):
            missing = jnp.isnan(results[output.name]).reshape(len(times), -1, len(status))
            lacking = (missing & (times > 0)[:, None, None]).any(axis=(0, 1))
            status = jnp.where(lacking & (status == Status.OK), int(Status.UNDEFINED), status)
    return status
