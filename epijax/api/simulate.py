"""`epijax.simulate`: one run as a pure function, for use under `jit`, `vmap` and `grad`.

The caller gives either a *plain* `Model`, which is just equations with default values, or a *spec*:
the tables of a TOML file, such as [time] and [output], which add to a model. While JAX traces, the
arguments are turned into a `Problem`, the pytree of equations and numbers that the solver takes.

A *run* is one set of parameter values. The solver integrates a *block*: runs side by side on the
last axis, which share their time steps. The block has one run here, and `vmap_rule.py` makes `vmap`
add more. A *key* names a value of a run: a parameter by its own name, and an initial value as
`initial.I`. An output is either a *trajectory*, along time, or a *summary* such as `I_peak`.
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
from epijax.api.vmap_rule import BlockPolicy, solve_one_run
from epijax.compile import widths
from epijax.dynamics.block import Block
from epijax.dynamics.differentiability import guarded_for_equal_steps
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
from epijax.solve.methods import Attempt, FixedStepCaputo, choose_attempts
from epijax.solve.outputs import Outputs, may_be_undefined
from epijax.status import Status


class _Call(NamedTuple):
    """The arguments of `simulate`. `solver` has only the solver options that the caller gave."""

    times: Any
    parameters: Mapping[str, ArrayLike]
    initial: Mapping[str, ArrayLike]
    schedules: Schedules
    trajectories: Sequence[str] | None
    summaries: Sequence[str] | None
    solver: dict[str, Any]


class _SolverInputs(NamedTuple):
    """Everything that the solver needs to integrate one run.

    Attributes:
        problem: The equations, with the values that are fixed.
        values: By key, the values that `vmap` may map over and `grad` may differentiate in. They
            override the problem's fixed values.
        times: The output times, not yet checked.
        outputs: The trajectories and summaries to return.
        options: The method, the tolerances and the precision.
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
    """Integrate a model from t = 0 with one set of values, and return the outputs by name.

    The precision is JAX's current one, unless a spec sets `dtype` under [solver]. There "float32"
    always applies, and "float64" is refused unless JAX has x64 enabled.

    Under `vmap`, runs with the same `times` are integrated in groups that share their time steps.
    So a run's results depend on the other runs in its group, but only within the solver's
    tolerance.

    Args:
        model: A `Model`, or the name of a built-in one. Or a spec, which may add flows, strata,
            schedules and events, given as a `Spec`, a TOML file's path or a dict of its tables.
        times: When to report the trajectories. The run ends at the last time. The default is the
            spec's [time]. If the spec has an `origin`, the date of t = 0, the times may be dates.
        parameters: Values that replace the model's defaults, or the spec's parameters and
            constants. Anything that the spec computes from a replaced value is recomputed. A
            parameter with strata, such as age groups, takes an array with an axis for each
            stratification, or one number for all groups. If the parameter `order` is traced or
            below 1, the time derivative is a Caputo fractional derivative of that order.
        initial: Initial values by compartment, which replace the model's or the spec's.
        schedules: Step changes of parameters, each as `(times, values)`. For example,
            `{"beta": ([30, 60], [0.1, 0.2])}` sets beta to 0.1 from t = 30, and to 0.2 from t = 60.
            This replaces any schedule that the spec has for beta.
        scenario: Which of the spec's [scenarios] to run. It is required if there are any.
        trajectories: What to report at the `times`: a compartment such as `I`, a quantity that the
            model or the spec defines, or a running integral such as `I_cumulative`. The default is
            every compartment, and the trajectories under the spec's [output].
        summaries: Outputs with no time axis, such as `I_peak`, `I_peak_time`, `R_final`,
            `I_integral` or an event's `NAME_time`. The default is the summaries under the spec's
            [output], except for `r0` and the other outputs of `epijax.analyse`.
        method: The method of integration. This argument and `rtol`, `atol`, `max_steps`, `dtmax`
            and `steps` override the options of the same names under a spec's [solver].
        differentiation: "reverse" for `jax.grad`; "forward" for `jax.jvp` and `jax.jacfwd`.

    Returns:
        The trajectories, each of shape (time, *strata), the summaries, and `status`, a `Status`
        code. If the run failed, every output but `status` is NaN. `Status.UNDEFINED` means that the
        run was integrated but some output has no value, and only that output has NaN. The outputs
        are differentiable in `parameters`, `initial` and `schedules`. In reverse mode, a run whose
        status is not OK has NaN gradients.

    Raises:
        InputError: An argument is wrong, or the spec describes more than one run, a fit or an
            optimal control.

    Example:
        >>> run = simulate("seir_holling", [0.0, 100.0, 2000.0], parameters={"beta": 0.03})
        >>> round(float(run["I"][-1]), 2)
        11.71
    """
    solver_options: dict[str, Any] = {"method": method, "rtol": rtol, "atol": atol}
    solver_options |= {"max_steps": max_steps, "dtmax": dtmax, "steps": steps}
    call = _Call(
        times=times,
        parameters=parameters or {},
        initial=initial or {},
        schedules=schedules or {},
        trajectories=trajectories,
        summaries=summaries,
        solver={name: value for name, value in solver_options.items() if value is not None},
    )
    plain = plain_model(model, scenario)
    inputs = _inputs_from_model(plain, call) if plain else _inputs_from_spec(model, scenario, call)

    problem, dtype = inputs.problem, inputs.options.dtype
    times = _checked_times(inputs.times, dtype)
    attempts = choose_attempts(
        inputs.options,
        memory=inputs.memory,
        rows=problem.equations.system.size,
        points=len(times),
        differentiated=True,
    )
    fixed = {key: np.asarray(value, dtype) for key, value in problem.fixed.items()}
    values = {key: jnp.asarray(value, dtype) for key, value in inputs.values.items()}
    problem = replace(problem, fixed=fixed)
    if isinstance(attempts[0].method, FixedStepCaputo) and problem.equations.may_jump:
        request = inputs.outputs.request()
        measured = (*request.paths, *request.summarised)
        values = guarded_for_equal_steps(problem, values, measured)
    return _simulate(problem, values, times, inputs.outputs, attempts, differentiation)


def _inputs_from_model(model: Model, call: _Call) -> _SolverInputs:
    """Return the solver's inputs for a call of `simulate` with a plain `Model`."""
    if call.times is None:
        raise InputError("give the times, such as jnp.linspace(0, 100, 101)")
    instance, traced = instance_with(model, call.parameters, call.initial)
    system = instance.system
    require_known("parameter", call.schedules, model.declared)
    outputs = _choose_outputs(outputs_of(system), call, usual=list(system.rows))
    instance, schedule_entries = _with_schedules(instance, call.schedules)
    if not traced and not is_traced(schedule_entries):
        ranges.check_ranges(replace(instance, fixed={**instance.fixed, **schedule_entries}), {})
    options = SolverOptions(**call.solver, dtype=current_dtype())
    memory = options.uses_memory("order" in traced or bool(instance.fixed["order"] != 1))
    options.check_size(system.size, memory=memory)
    values = traced | schedule_entries
    problem = Problem.from_instance(instance, Equations(system, options.dtype), values)
    return _SolverInputs(problem, values, call.times, outputs, options, memory)


def _inputs_from_spec(model: ModelOrSpec, scenario: str | None, call: _Call) -> _SolverInputs:
    """Return the solver's inputs for a call with a spec, which fills in any omitted arguments."""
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
    return _SolverInputs(problem, values, times, outputs, options, setup.memory)


def _choose_outputs(offered: Mapping[str, Output], call: _Call, usual: Sequence[str]) -> Outputs:
    """Return the trajectories and summaries that the call asks for.

    Args:
        offered: Every output that the model can give, by name.
        usual: The default names, of both kinds. The trajectories among them are used if
            `call.trajectories` is None, and likewise the summaries.
    """
    along_time = {name: output for name, output in offered.items() if output.kind in ALONG_TIME}
    summaries = {name: output for name, output in offered.items() if name not in along_time}
    chosen: dict[str, Output] = {}
    for kind, names, known in (
        ("trajectory", call.trajectories, along_time),
        ("summary", call.summaries, summaries),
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
    """Return the output times as an array. Their values are checked unless they are traced."""
    array = jnp.asarray(times, dtype)
    if array.ndim != 1 or not array.size:
        raise InputError("times must be a one-dimensional array, such as jnp.linspace(0, 100, 101)")
    if not is_traced(times) and not _are_valid_times(np.asarray(times)):
        raise InputError("times must not decrease or be negative, and must end after 0")
    return array


def _are_valid_times(times: np.ndarray) -> bool:
    """Return whether the times are >= 0 and never decrease, and the last is finite and > 0."""
    return bool(0 < times[-1] < np.inf and (np.diff(times, prepend=0) >= 0).all())


def _with_schedules(
    instance: ModelInstance, schedules: Schedules
) -> tuple[ModelInstance, dict[str, Any]]:
    """Add step changes of parameters to `instance`, a plain model with its fixed values.

    A schedule's numbers may be traced, so the instance only refers to them by keys. For example,
    `{"beta": ([30], [0.1])}` becomes "`beta` from t = 0, then `beta.values[0]` from t = 30". A
    traced time gets a key too, such as `beta.times[0]`.

    Returns:
        The new instance, and the numbers by key: here `{"beta.values[0]": 0.1}`.
    """
    entries: dict[str, Any] = {}
    formulas = {}
    for name, (times, values) in schedules.items():
        check_schedule(name, times, values)
        axes, laid_out = instance.axes(name), instance.system.model.laid_out
        keyed_times = {f"{name}.times[{i}]": t for i, t in enumerate(times)}
        keyed_values = {
            f"{name}.values[{i}]": laid_out(name, value) for i, value in enumerate(values)
        }
        # Untraced times become constants. But if they are negative or out of order they get keys,
        # like traced times, which are checked in each run. NEVER is a huge time that ends the list.
        constants = {
            key: float(np.asarray(t)) for key, t in keyed_times.items() if not is_traced(t)
        }
        if not _are_valid_times(np.array([*constants.values(), NEVER])):
            constants = {}
        time_formulas = [
            Formula.constant(constants[key]) if key in constants else Formula.named(key)
            for key in keyed_times
        ]
        formulas[name] = ScheduleFormulas(
            [Formula.constant(0), *time_formulas],
            [Formula.named(key, axes) for key in (name, *keyed_values)],
        )
        entries |= {key: t for key, t in keyed_times.items() if key not in constants} | keyed_values
    return replace(instance, schedules=formulas), entries


@eqx.filter_jit
def _simulate(
    problem: Problem,
    values: Values,
    times: Times,
    outputs: Outputs,
    attempts: tuple[Attempt, ...],
    differentiation: Differentiation,
) -> dict[str, Array]:
    """Return one run's outputs and status. This is the compiled part of `simulate`.

    Args:
        attempts: The methods of integration to try in turn. Each `takes` the runs that ended with
            certain statuses under the earlier methods, such as the stiff runs.
    """

    def solve_block(
        mode: Differentiation, shared: tuple[Problem, Times], values: Values, active: Mask
    ) -> tuple[Results, Codes]:
        """Integrate a block of runs, and return their outputs and status codes.

        Args:
            mode: Whether the integration will be differentiated in forward or reverse mode.
            shared: The problem and the output times, which are the same for all runs.
            values: By key, the values of each run, with the runs on the last axis.
            active: A flag for each run: whether to integrate it.
        """
        problem, times = shared
        block = Block.for_derivatives(problem, values, len(active))
        outcome = integrate_with_fallbacks(attempts, block, times, outputs.request(mode), active)
        results = outputs.read(block, times[-1], outcome)
        status = outputs.status(block, outcome, results)
        return results, _mark_undefined_trajectories(status, results, outputs, problem, times)

    # A run can fail because of its block, as when another run uses up the shared steps. After one
    # of these statuses it is integrated again by itself.
    statuses_to_retry = tuple(
        status for attempt in attempts if attempt.width == widths.ALONE for status in attempt.takes
    )
    widest = widths.vmap_width(attempts[0].width, rows=problem.equations.system.size)
    values = {key: jnp.atleast_1d(value) for key, value in values.items()}
    results, status = solve_one_run(
        solve_block,
        differentiation,
        BlockPolicy(widest, statuses_to_retry),
        (problem, times),
        values,
    )
    return only_run(results | {"status": status})


def _mark_undefined_trajectories(
    status: Codes, results: Results, outputs: Outputs, problem: Problem, times: Times
) -> Codes:
    """Return the statuses, with OK changed to UNDEFINED where a trajectory is NaN at any t > 0."""
    for output in outputs.wanted:
        if output.kind in ALONG_TIME and may_be_undefined(output, problem.equations.system):
            missing = jnp.isnan(results[output.name]).reshape(len(times), -1, len(status))
            lacking = (missing & (times > 0)[:, None, None]).any(axis=(0, 1))
            status = jnp.where(lacking & (status == Status.OK), int(Status.UNDEFINED), status)
    return status
