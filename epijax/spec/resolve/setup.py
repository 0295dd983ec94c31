"""The set-up: a spec with its names resolved against its model, from which every job starts.

`set_up` is the second stage of `jobs/planning.py`, and the last that needs no JAX. A *spec* is the
user's TOML file or dict, and its *job* is a sweep, an optimal control or a fit. *Strata* are axes
such as age, and *definitions* are formulas that are evaluated throughout a run. A *model of flows*
is one that the spec itself writes, as in "S -> I: beta*S*I/N". A *run* is one combination of
values. A *key* names a value: a parameter or a constant by its own name, and an initial value as
`initial.I`.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epijax.engine.design.design import Design
from epijax.engine.design.sampling import ListedSample
from epijax.errors import InputError, about
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Value
from epijax.model import ranges
from epijax.model.builtin import builtin
from epijax.model.instance import ModelInstance, initial_key
from epijax.model.model import Model
from epijax.model.ranges import Probes
from epijax.model.solver_options import SolverOptions
from epijax.model.system import System
from epijax.spec.resolve import flow_model, python_model
from epijax.spec.resolve.arrays import strata_of
from epijax.spec.resolve.changing_values import POSITION_SUFFIX
from epijax.spec.resolve.design import check_number_of_runs, design_of, sampler_of, varied_keys
from epijax.spec.resolve.instance import instance_of
from epijax.spec.resolve.listed_runs import in_model_order
from epijax.spec.resolve.observations import Observations
from epijax.spec.resolve.outputs import RequestedOutputs
from epijax.spec.resolve.projection import check_against_fit
from epijax.spec.resolve.totals import fixed_totals
from epijax.spec.schema.common import ModelTable
from epijax.spec.schema.spec import Spec, SpecFiles

Loader = Callable[[str, SpecFiles], Model]
"""Returns the model that `file.py:name` refers to. It is passed in, since it may need JAX."""


@dataclass(frozen=True)
class Setup:
    """A spec that has passed its checks, with its model loaded and its files read.

    Attributes:
        files: The files that the spec names, and the notes and warnings from reading them.
        instance: The model with the values, schedules and events that all runs share.
        design: The list of runs.
        varied: For each key that differs between runs or that the job chooses, the name of its
            table, such as "grid" or "free".
        spans: For each varied key, an array that includes its lowest and its highest value.
        formulas: The parsed expressions of the objective, the controls' budgets and the observed
            quantities, by their location in the spec, such as "objective.running".
        totals: The parameters that are sums of initial values, such as `N = "S + I + R"`.
        wanted: The outputs to store.
        observations: The data of a fit, and None for other jobs.
        options: The settings under [solver].
        memory: Whether the runs are solved with Caputo memory, that is, a fractional derivative.
    """

    spec: Spec
    files: SpecFiles
    instance: ModelInstance
    design: Design
    varied: Mapping[str, str]
    spans: Probes
    formulas: Mapping[str, Formula]
    totals: Mapping[str, Formula]
    wanted: RequestedOutputs
    observations: Observations | None
    options: SolverOptions
    memory: bool

    @property
    def system(self) -> System:
        """The model with its strata and definitions."""
        return self.instance.system

    @property
    def given(self) -> dict[str, Value]:
        """The values that all runs share, by key, without the placeholders of a model of flows."""
        spec, fixed = self.spec, dict(self.instance.fixed)
        if not isinstance(spec.model, ModelTable):
            return fixed
        stated = {*spec.parameters, *spec.constants, *map(initial_key, spec.initial), "order"}
        return {key: value for key, value in fixed.items() if key in stated}

    def times(self, needed_for: str) -> np.ndarray:
        """Return the times of [time], or raise `InputError` saying what they are `needed_for`."""
        if self.spec.time is None or self.spec.time.stop is None:
            raise InputError(f"time: add a [time] table with a stop; it is needed for {needed_for}")
        return self.spec.time.values()


def set_up(spec: Spec, loader: Loader) -> Setup:
    """Return the spec with every name resolved and checked, as far as that needs no JAX.

    Raises:
        InputError: The spec does not make sense. The message names the place.
    """
    check_number_of_runs(spec, samples=1)
    files = SpecFiles(spec)

    # 1. The design: which runs there are. A file of runs is checked against the model's names, so
    # a model that does not depend on the spec is loaded first.
    model = None if isinstance(spec.model, ModelTable) else load_model(spec, files, loader, {})
    sampler, draw_labels = sampler_of(spec, files, model)
    design = design_of(spec, sampler)
    varied, spans = varied_keys(spec, design)

    # 2. The model and its strata. A model of flows has the varied keys among its names.
    model = model or load_model(spec, files, loader, varied)
    strata = strata_of(spec, files, model)
    if isinstance(sampler, ListedSample):
        design = replace(design, sampler=in_model_order(sampler, draw_labels, strata))
    draw_axes = {key: strata.axes_for(list(labels)) for key, labels in draw_labels.items()}

    # 3. The instance: the model with its values, definitions, schedules and events.
    instance, formulas = instance_of(spec, files, model, strata, varied, draw_axes)
    totals, instance = fixed_totals(instance), instance.with_shared_values_computed(varied)
    # The rows of a file or a posterior do not include every combination of their extreme values,
    # so a condition on several of their keys need not hold in every combination.
    listed = sampler.spans if isinstance(sampler, ListedSample) else {}
    ranges.check_ranges(instance, spans, searched=[*spec.free, *listed])

    # 4. The solver's options.
    options = spec.solver.options()
    memory = check_solver(options, instance, varied)

    # 5. The outputs, and the observations of a fit.
    wanted = RequestedOutputs.of(spec, instance)
    observations = (
        Observations.from_spec(spec, files, instance.system, formulas) if spec.data else None
    )
    origin = observations.origin if observations else spec.origin
    check_against_fit(spec, files, model, varied, origin)

    return Setup(
        spec=spec,
        files=files,
        instance=instance,
        design=design,
        varied=varied,
        spans=spans,
        formulas=formulas,
        totals=totals,
        wanted=wanted,
        observations=observations,
        options=options,
        memory=memory,
    )


def load_model(spec: Spec, files: SpecFiles, loader: Loader, varied: Collection[str]) -> Model:
    """Return the spec's model: one of flows, one from a Python file, a built-in one or a `Model`.

    Args:
        varied: The keys that differ between runs. Flows may read them without another value.
    """
    if isinstance(spec.model, ModelTable):
        return flow_model.model_of_flows(spec.model, spec, varied)
    with about("model"):
        if python_model.is_file(spec.model):
            return loader(spec.model, files)
        return builtin(spec.model) if isinstance(spec.model, str) else spec.model


def check_solver(options: SolverOptions, instance: ModelInstance, varied: Collection[str]) -> bool:
    """Check that the options can solve these runs, and return whether they have Caputo memory.

    The runs have memory if `order`, the order of the derivative, is below 1 or may differ between
    runs, or if the spec names a Caputo method.
    """
    with about("solver"):
        order_varies = "order" in {*varied, *instance.formulas}
        memory = options.uses_memory(order_varies or bool(instance.fixed["order"] != 1))
        options.check_size(instance.system.size, memory=memory)
    if memory:
        _check_caputo(instance, options)
    return memory


def _check_caputo(instance: ModelInstance, options: SolverOptions) -> None:
    """Raise `InputError` for a schedule or an event that a Caputo solver cannot follow."""
    for name in instance.schedules if options.has_equal_steps else ():
        if name.endswith(POSITION_SUFFIX):  # The helper of a schedule whose values change.
            scheduled = name.removesuffix(POSITION_SUFFIX)
            raise InputError(
                f"schedule.{scheduled}: equal steps cannot follow values that "
                "change; leave out solver.steps and solver.method, or schedule a factor and "
                "multiply under [define]"
            )
    for event in instance.events:
        action = event.action
        if options.has_equal_steps:
            raise InputError(
                f"event.{action.name}: equal steps cannot locate an event; leave out solver.steps "
                "and solver.method"
            )
        if moved := [name for name in action.changed if name in instance.system.rows]:
            raise InputError(
                f"event.{action.name}: with Caputo memory (an order below 1) a compartment cannot "
                f"jump, as {moved[0]} would; let the event set a rate instead"
            )
