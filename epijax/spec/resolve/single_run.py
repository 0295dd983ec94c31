"""The set-up of one run of a spec, with the values that a call of `simulate` or `analyse` gives.

A *spec* is the user's TOML file or dict, and its *set-up* (`Setup`) has all its names resolved. A
*key* is the name of a parameter or a constant, or `initial.I`. An *instance* is the model with the
spec's values, schedules and events. *Strata* are axes such as age, whose groups are *labels*.

With `simulate(spec, parameters={"gamma": 0.2})`, 0.2 replaces the spec's gamma, and a value such as
`beta = "2*gamma"` is recomputed, just as in a sweep over gamma. If the value is a JAX tracer, only
its key is known here, and the API passes the value to the solver.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epijax.engine.design.design import Design
from epijax.errors import InputError, about, require_known
from epijax.expressions.strata import Strata, Value, describe_axes
from epijax.model import ranges
from epijax.model.instance import SCENARIO_INDEX, ModelInstance, name_of
from epijax.model.model import Model
from epijax.model.solver_options import SolverOptions
from epijax.model.system import System
from epijax.spec.resolve.arrays import strata_of
from epijax.spec.resolve.design import VariedKeys, design_of, sampler_of, varied_keys
from epijax.spec.resolve.instance import instance_of
from epijax.spec.resolve.outputs import RequestedOutputs
from epijax.spec.resolve.setup import Loader, Setup, check_solver, load_model
from epijax.spec.resolve.totals import fixed_totals
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.interventions import ListedSchedule
from epijax.spec.schema.spec import Spec, SpecFiles
from epijax.spec.schema.strata import R0Table

_TABLES_OF_OTHER_JOBS = ("control", "objective", "data", "observe", "free", "prior", "fit")
_USUAL_VALUE = 0.1  # The top of a traced value's range, if the spec has no positive value for it.


@dataclass(frozen=True)
class RunArguments:
    """What one call changes in a spec.

    Attributes:
        known: The values that are plain numbers or arrays, by key.
        traced: The keys of the values that JAX is tracing.
        schedules: Schedules by name, which replace the spec's for the same names. Their times and
            values are numbers, or keys among `known` and `traced`.
        scenario: The name of one of the spec's [scenarios].
    """

    known: Mapping[str, np.ndarray]
    traced: Collection[str]
    schedules: Mapping[str, ListedSchedule]
    scenario: str | None

    @property
    def keys(self) -> list[str]:
        """The keys of all the values that are given."""
        return [*self.known, *self.traced]


def set_up_single_run(
    spec: Spec, loader: Loader, arguments: RunArguments, options: SolverOptions
) -> Setup:
    """Return the set-up of the one run that the spec and the `arguments` describe.

    `Setup.varied` has the traced keys, and `SCENARIO_INDEX` if the spec has scenarios. The chosen
    scenario's index is among the fixed values, but counts as varied too:
    `beta = { r0 = ..., scenario = "baseline" }` must evaluate the model in another scenario.

    Args:
        loader: Loads a model from a Python file.

    Raises:
        InputError: The spec is for a fit or a control job, or leaves more than one run.
    """
    files = SpecFiles(spec)
    swept = _swept_keys(spec, files, arguments)
    scenario = _scenario_index(spec, arguments.scenario)
    # Order the keys as a sweep does, so that `r0_sensitivity` lists its parameters in that order.
    varied = dict.fromkeys([*swept.tables, *arguments.keys], "parameters")
    scheduled = spec.model_copy(update={"schedule": {**spec.schedule, **arguments.schedules}})
    model = load_model(scheduled, files, loader, varied)
    _check_names(spec, model, arguments)
    strata = strata_of(spec, files, model)

    # A value that is given takes its strata from the value that it replaces.
    as_written = _instance_as_written(spec, files, model, strata, arguments)
    axes = {key: as_written.axes(key) for key in arguments.keys}
    for name, schedule in arguments.schedules.items():
        axes |= dict.fromkeys(map(str, schedule.values), as_written.axes(name))
    instance, _ = instance_of(scheduled, files, model, strata, varied, axes)

    spans = {key: _span_of_traced(key, as_written, swept) for key in arguments.traced}
    if scenario:
        spans[SCENARIO_INDEX] = swept.spans[SCENARIO_INDEX]
    instance = _with_known_values(instance, arguments, scenario)
    totals, instance = fixed_totals(instance), instance.with_shared_values_computed(spans)
    if not arguments.traced:  # Otherwise the solver checks, and marks the run `invalid`.
        ranges.check_ranges(instance, scenario)
    return Setup(
        spec=scheduled,
        files=files,
        instance=instance,
        design=Design({}),
        varied={key: varied[key] for key in spans},
        spans=spans,
        formulas={},
        totals=totals,
        wanted=RequestedOutputs.of(scheduled, instance),
        observations=None,
        options=options,
        memory=check_solver(options, instance, spans),
    )


def with_axis_of_runs(key: str, value: Value, system: System) -> Value:
    """Return an array that the caller gave, with a last axis of length 1 if `key` has strata.

    That axis is the solver's axis of runs. A scalar is broadcast over a parameter's strata. For a
    compartment only 0 is broadcast, since any other number could as well be meant as the total.

    Raises:
        InputError: The array's shape is not that of the key's strata.
    """
    name = name_of(key)
    axes, shape = system.axes.get(name, ()), system.shape(name)
    if value.shape == shape:
        return value[..., None] if axes else value
    if not axes:
        raise InputError(
            f"{name} must be one number; use jax.vmap or epijax.run for many runs, or give it "
            "strata in the spec"
        )
    is_zero = isinstance(value, np.ndarray) and not value.any()
    if value.ndim or (name in system.rows and not is_zero):
        raise InputError(
            f"{name} is {describe_axes(axes)}, so its shape must be {shape}, not {value.shape}"
        )
    return value * np.ones((*shape, 1), value.dtype)


def _swept_keys(spec: Spec, files: SpecFiles, arguments: RunArguments) -> VariedKeys:
    """Return the keys that a sweep of the spec would vary. The call must give each a value."""
    if tables := [f"[{name}]" for name in _TABLES_OF_OTHER_JOBS if getattr(spec, name)]:
        raise InputError(
            f"simulate and analyse solve one run, and have no use for {', '.join(tables)}; "
            "use epijax.run, or leave these tables out"
        )
    if spec.sample and not spec.sample.ranges:
        raise InputError(
            "[sample] lists many runs; use epijax.run, or leave it out and pass its values in "
            "parameters=, under jax.vmap"
        )
    sampler, _ = sampler_of(spec, files, None)
    swept = varied_keys(spec, design_of(spec, sampler))
    for key, table in swept.tables.items():
        if key != SCENARIO_INDEX and key not in arguments.keys:
            argument = "parameters" if key == name_of(key) else "initial"
            raise InputError(
                f"[{table}] gives {key} many values, and this is one run; choose one with "
                f'{argument}={{"{name_of(key)}": ...}}, or use epijax.run'
            )
    return swept


def _scenario_index(spec: Spec, label: str | None) -> dict[str, np.ndarray]:
    """Return `{SCENARIO_INDEX: [index]}` for the chosen scenario, or {} if the spec has none."""
    labels = list(spec.scenarios)
    if label is not None:
        require_known("scenario", [label], labels, owner="spec")
        return {SCENARIO_INDEX: np.array([labels.index(label)], float)}
    if labels:
        raise InputError(
            f"[scenarios] lists runs, and this is one run; choose it, as in scenario={labels[0]!r}"
            ", or use epijax.run"
        )
    return {}


def _check_names(spec: Spec, model: Model, arguments: RunArguments) -> None:
    """Raise `InputError` for a name that cannot take a value from the caller.

    A name that nothing reads is found later, as it is for a grid.
    """
    started = [name_of(key) for key in arguments.keys if key != name_of(key)]
    require_known("compartment", started, model.compartments)
    schedulable = [*model.declared, *spec.constants, *spec.schedule, *arguments.keys]
    with about("schedules"):
        require_known("parameter", arguments.schedules, schedulable)
    given = {**spec.constants, **spec.parameters}
    for key in arguments.keys:
        if key in model.initial:
            raise InputError(f"{key} is a compartment; give its value in initial=")
        if key in spec.define or key in model.derived:
            raise InputError(f"{key} is computed as the model runs; pass a value that it reads")
        if isinstance(given.get(key), R0Table):
            raise InputError(
                f'{key} is set by r0; write {key} = {{ r0 = "R0" }} in the spec and pass R0, or '
                f"give {key} a plain value there"
            )


def _instance_as_written(
    spec: Spec, files: SpecFiles, model: Model, strata: Strata, arguments: RunArguments
) -> ModelInstance:
    """Return the instance of the spec without the caller's values, to learn their strata and sizes.

    A name that only the caller gives is set to 0 here. Unlike other numbers, 0 takes on the strata
    of a schedule, an event or a scenario that sets the name.
    """
    stated = {*spec.parameters, *spec.constants, "order"}
    if not isinstance(spec.model, ModelTable):  # The defaults of flows are only placeholders.
        stated.update(model.declared)
    constants, initial = dict(spec.constants), dict(spec.initial)
    for key in (*arguments.keys, *arguments.schedules):
        if key != name_of(key):
            initial.setdefault(name_of(key), 0.0)
        elif key not in stated:
            constants[key] = 0.0
    complete = spec.model_copy(update={"constants": constants, "initial": initial})
    varied = {SCENARIO_INDEX: "grid"} if spec.scenarios else {}
    instance, _ = instance_of(complete, files, model, strata, varied, {})
    return instance.with_shared_values_computed(varied)


def _span_of_traced(key: str, as_written: ModelInstance, swept: VariedKeys) -> np.ndarray:
    """Return `[low, high]` for a traced value, at which to probe the structure of the model.

    The range includes 0 and the spec's values for the key, so that a flow which the value can
    switch on or off is seen both ways.
    """
    values = np.append(swept.spans.get(key, ()), as_written.fixed.get(key, ()))
    values = values[np.isfinite(values)]
    return np.array([values.min(initial=0), values.max(initial=0) or _USUAL_VALUE])


def _with_known_values(
    instance: ModelInstance, arguments: RunArguments, scenario: Mapping[str, np.ndarray]
) -> ModelInstance:
    """Return the instance with the known values fixed, and without the formulas that are replaced.

    A formula that reads its own key stays: it is a scenario's entry, which acts on the given value.
    """
    known = {
        key: with_axis_of_runs(key, value, instance.system)
        for key, value in arguments.known.items()
    }
    given = set(arguments.keys)
    formulas = {
        key: formula
        for key, formula in instance.formulas.items()
        if key not in given or key in formula.names
    }
    return replace(instance, fixed={**instance.fixed, **known, **scenario}, formulas=formulas)
