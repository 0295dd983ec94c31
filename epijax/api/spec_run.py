"""From a spec and the arguments of `simulate` or `analyse` to one run that the solver can take.

A *spec* is the tables of a TOML file, and a *run* is one set of parameter values. The spec is
*resolved*, that is, checked against its model, and turned into a `Problem`: the pytree of equations
and numbers that the solver takes. A *key* names a value of the run, such as `beta` or `initial.I`.
A spec may ask for a *calibration*, such as "choose beta so that R0 = 2.5".

This module is imported on first need, so that a call with a plain `Model` loads no reader of specs.
"""

import datetime as dt
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax.api.one_run import ModelOrSpec, Schedules, check_schedule, is_traced
from epijax.api.precision import in_float64
from epijax.dynamics.problem import Problem
from epijax.errors import InputError, about
from epijax.expressions.strata import Value
from epijax.jobs.dispatch import model_file
from epijax.jobs.preparation import PreparedSpec, in_precision
from epijax.model.instance import Values, initial_key
from epijax.model.solver_options import SolverOptions
from epijax.spec.resolve.single_run import RunArguments, set_up_single_run, with_axis_of_runs
from epijax.spec.schema.base import validate_table
from epijax.spec.schema.dates import days_since
from epijax.spec.schema.interventions import ListedSchedule
from epijax.spec.schema.spec import Spec, as_spec, name_in_messages


class SpecRun(NamedTuple):
    """One run of a spec.

    Attributes:
        prepared: The resolved spec. The arguments that are not traced are among its fixed values.
        traced: The arguments that JAX is tracing, by key.
    """

    prepared: PreparedSpec
    traced: Values

    def calibrated(self, dtype: str) -> tuple[Problem, Values]:
        """Return the problem in `dtype`, and the traced values with any calibrated one added.

        Calibration needs float64, so it is done here, before an integration that may be in float32.
        """
        problem, values = self.prepared.problem, self.traced
        if problem.calibration:
            found = in_float64(partial(_calibrated_value, problem), values)
            values = {**values, problem.calibration.key: found}
        return in_precision(replace(problem, calibration=None), dtype), values


def read_spec(model: ModelOrSpec) -> Spec:
    """Return the `Spec` for a `model` argument: a `Spec`, a file's path or a dict of tables."""
    if isinstance(model, Mapping) and is_traced(dict(model)):
        raise InputError(
            "the spec holds a value that JAX is tracing; write a plain number there, and pass the "
            "traced one in parameters=, initial= or schedules="
        )
    return as_spec(model)  # type: ignore[arg-type]


def prepare_run(
    spec: Spec,
    options: SolverOptions,
    *,
    parameters: Mapping[str, Value],
    initial: Mapping[str, Value],
    schedules: Schedules,
    scenario: str | None,
) -> SpecRun:
    """Resolve the spec with these arguments in place of its own values, and issue its warnings.

    `epijax.run` also warns of values that affect no output. That warning is left out here, since
    each call may ask for different outputs of the same spec.
    """
    with about(name_in_messages(spec)):
        given = {**parameters, **{initial_key(name): value for name, value in initial.items()}}
        tables = {}
        for name, (times, values) in schedules.items():
            tables[name], entries = _schedule_table(name, times, values, spec.origin)
            given |= entries
        traced = {
            key: jnp.asarray(value, float) for key, value in given.items() if is_traced(value)
        }
        known = {
            key: _as_float_array(key, value) for key, value in given.items() if key not in traced
        }
        arguments = RunArguments(known, list(traced), tables, scenario)

        # Resolving computes with JAX in places. That must happen now, outside the caller's trace.
        with jax.core.eval_context():
            prepared = PreparedSpec(set_up_single_run(spec, model_file, arguments, options))
            messages = [
                *prepared.setup.files.warnings,
                *prepared.warnings_of_totals(),
                *prepared.warnings_of_r0_target(),
            ]
        system = prepared.setup.system
        traced = {key: with_axis_of_runs(key, value, system) for key, value in traced.items()}
    for warning in dict.fromkeys(messages):
        warnings.warn(warning, UserWarning, stacklevel=4)
    return SpecRun(prepared, traced)


def times_in_days(times: Any, origin: dt.date | None) -> Any:
    """Return a sequence of times with each date replaced by the days since `origin`.

    A date may be one of `datetime`, of NumPy or of pandas, or text like "2020-03-21".
    """
    if isinstance(times, jax.Array | str) or not np.iterable(times):
        return times
    return [
        days_since(origin, _as_moment(time))
        if isinstance(time, dt.date | np.datetime64 | str)
        else time
        for time in times
    ]


def _as_moment(date: dt.date | np.datetime64 | str) -> dt.date:
    """Convert a NumPy date or ISO text to a `datetime`. Any other date is returned unchanged."""
    if isinstance(date, np.datetime64):
        date = str(date.astype("datetime64[us]"))
    try:
        return dt.datetime.fromisoformat(date) if isinstance(date, str) else date
    except ValueError:
        raise InputError(f"expected a time, or a date like 2020-03-21, not {date!r}") from None


def _schedule_table(
    name: str, times: Sequence[Value], values: Sequence[Value], origin: dt.date | None
) -> tuple[ListedSchedule, dict[str, Value]]:
    """Convert step changes of the parameter `name` to the table that a spec has under [schedule].

    A table cannot contain traced numbers, so it refers to the values by new names. For beta, the
    times `[30]` and values `[0.1]` give the table `{times = [30], values = ["beta__value_0"]}`. A
    traced time gets a name too, such as `beta__time_0`.

    Returns:
        The table, and the numbers by their new names: here `{"beta__value_0": 0.1}`.
    """
    check_schedule(name, times, values)
    with about(f"the schedule of {name}"):
        entries = {f"{name}__value_{index}": value for index, value in enumerate(values)}
        value_names, written = list(entries), []
        for index, time in enumerate(times_in_days(times, origin)):
            if is_traced(time):
                entries[key := f"{name}__time_{index}"] = time
            written.append(key if is_traced(time) else time)
        return validate_table(ListedSchedule, {"times": written, "values": value_names}), entries


def _as_float_array(key: str, value: Value) -> np.ndarray:
    """Return an argument that is not traced as an array of floats."""
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{key} must be a number or an array of numbers; an expression belongs in the spec"
        ) from None


@jax.jit
def _calibrated_value(problem: Problem, values: Values) -> jax.Array:
    """Return the value of the calibrated parameter that gives the target R0, for one run."""
    assert problem.calibration is not None
    return problem.calibration(problem, values, 1)
