"""What every job starts from: a spec's design, scenario and outputs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epijax.engine.design.design import Design, check_size
from epijax.engine.design.sampling import Listed, Sampler
from epijax.errors import InputError, about
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Value
from epijax.model import ranges
from epijax.model.builtin import builtin
from epijax.model.instance import SCENARIO_INDEX, ModelInstance, initial_key
from epijax.model.model import Model
from epijax.model.ranges import Probes
from epijax.model.solver_options import SolverOptions
from epijax.model.system import System
from epijax.probability.distributions import Distribution
from epijax.spec.resolve import flow_model, listed_runs, python_model
from epijax.spec.resolve.arrays import strata_of
from epijax.spec.resolve.changing_values import POSITION
from epijax.spec.resolve.instance import instance_of
from epijax.spec.resolve.observations import Observations
from epijax.spec.resolve.outputs import RequestedOutputs
from epijax.spec.resolve.projection import check_against_fit
from epijax.spec.resolve.totals import fixed_totals
from epijax.spec.schema.common import ModelTable, RangeTable
from epijax.spec.schema.fit import free_bounds
from epijax.spec.schema.spec import Files, Spec

Loader = Callable[[str, Files], Model]
"""Gives the model that `file.py:name` refers to."""


@dataclass(frozen=True)
class Setup:
    """A spec that makes sense, ready for a job.

    Attributes:
        varied: For each key that differs between runs or that the job chooses, its table.
        spans: For each of those keys, values that span its range.
        formulas: Those of the job's own tables, by their place in the spec.
        totals: The parameters that are sums of initial values.
        memory: Whether the derivative is Caputo's.
    """

    spec: Spec
    files: Files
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
        return self.instance.system

    @property
    def given(self) -> dict[str, Value]:
        """The known values from the spec or the model, without a flow model's placeholders."""
        spec, fixed = self.spec, dict(self.instance.fixed)
        if not isinstance(spec.model, ModelTable):
            return fixed
        stated = {*spec.parameters, *spec.constants, *map(initial_key, spec.initial), "order"}
        return {key: value for key, value in fixed.items() if key in stated}

    def times(self, needed_for: str) -> np.ndarray:
        if self.spec.time is None or self.spec.time.stop is None:
            raise InputError(f"time: add a [time] table with a stop; it is needed for {needed_for}")
        return self.spec.time.values()


def set_up(spec: Spec, loader: Loader) -> Setup:
    """Resolve and check everything that needs no numerical work."""
    _check_size(spec, 1)
    files = Files(spec)
    model = None if isinstance(spec.model, ModelTable) else load_model(spec, files, loader, {})
    sampler, drawn_by = _sampler(spec, files, model)
    _check_size(spec, sampler.size if sampler else 1)
    design = _design(spec, sampler)
    spans, varied = _varied(spec, design)
    model = model or load_model(spec, files, loader, varied)
    strata = strata_of(spec, files, model)
    if isinstance(sampler, Listed):
        design = replace(design, sampler=listed_runs.in_model_order(sampler, drawn_by, strata))
    by = {key: strata.ordered(list(labels)) for key, labels in drawn_by.items()}
    instance, formulas = instance_of(spec, files, model, strata, varied, by)
    totals, instance = fixed_totals(instance), instance.folded(varied)
    # Listed runs are not all combinations of their values, so each is checked as it is solved.
    listed = sampler.spans if isinstance(sampler, Listed) else {}
    ranges.check(instance, spans, searched=[*spec.free, *listed])
    with about("solver"):
        options = spec.solver.options()
        memory = options.uses_memory(
            "order" in {*varied, *instance.formulas} or instance.fixed["order"] != 1
        )
        options.check_size(instance.system.size, memory=memory)
    if memory:
        _check_memory(instance, options)
    wanted = RequestedOutputs.of(spec, instance)
    observations = Observations.of(spec, files, instance.system, formulas) if spec.data else None
    check_against_fit(
        spec, files, model, varied, observations.origin if observations else spec.origin
    )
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


def _check_size(spec: Spec, samples: int) -> None:
    sizes = {
        k: axis.num if isinstance(axis, RangeTable) else len(axis) for k, axis in spec.grid.items()
    }
    check_size({"scenario": len(spec.scenarios)} | sizes if spec.scenarios else sizes, samples)


def _sampler(
    spec: Spec, files: Files, model: Model | None
) -> tuple[Sampler | Listed | None, dict[str, dict[str, list[str]]]]:
    """What [sample] draws from, and the labels of any drawn values that have strata."""
    if (sample := spec.sample) is None:
        return None, {}
    if sample.ranges and sample.n:
        ranges = {
            key: Distribution.parse(own).scipy.ppf if isinstance(own, str) else own
            for key, own in sample.ranges.items()
        }
        return Sampler(sample.method, sample.n, sample.seed, ranges), {}
    declared = model.declared if model else [*spec.parameters, "order"]
    usable = listed_runs.usable_keys(spec, declared, model.initial if model else spec.initial)
    if sample.file:
        return listed_runs.from_file(sample, files, usable), {}
    return listed_runs.from_posterior(sample, files, usable)


def _design(spec: Spec, sampler: Sampler | Listed | None) -> Design:
    grid = {
        key: axis.values() if isinstance(axis, RangeTable) else np.array(axis)
        for key, axis in spec.grid.items()
    }
    if not spec.scenarios:
        return Design(grid, sampler)
    variants = {SCENARIO_INDEX: np.arange(len(spec.scenarios), dtype=float)}
    return Design(variants | grid, sampler, {SCENARIO_INDEX: list(spec.scenarios)})


def _check_memory(instance: ModelInstance, options: SolverOptions) -> None:
    for name in instance.schedules if options.has_equal_steps else ():
        if name.endswith(POSITION):
            raise InputError(
                f"schedule.{name.removesuffix(POSITION)}: equal steps cannot follow values that "
                "change; leave out solver.steps and solver.method, or schedule a factor and "
                "multiply under [define]"
            )
    for action, *_ in instance.events:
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


def _varied(spec: Spec, design: Design) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Values that span each varied key's range, and the table it stands in."""
    sample = "sample.ranges" if spec.sample and spec.sample.ranges else "sample"
    tables: dict[str, Mapping[str, Iterable[float]]] = {
        "grid": design.grid,
        sample: design.sampler.spans if design.sampler else {},
        "fuzzy": spec.fuzzy,
        "control": {key: control.bounds for key, control in spec.control.items()},
        "free": {key: free_bounds(entry) for key, entry in spec.free.items()},
    }
    probes: dict[str, np.ndarray] = {}
    varied: dict[str, str] = {}
    for table, entries in tables.items():
        for key, values in entries.items():
            if other := varied.get(key):
                raise InputError(f"{key} stands in both [{other}] and [{table}]; keep it in one")
            probes[key], varied[key] = np.asarray(values, float), table
    return probes, varied


def load_model(spec: Spec, files: Files, loader: Loader, varied: Mapping[str, str]) -> Model:
    if isinstance(spec.model, ModelTable):
        return flow_model.build(spec.model, spec, varied)
    with about("model"):
        if python_model.is_file(spec.model):
            return loader(spec.model, files)
        return builtin(spec.model) if isinstance(spec.model, str) else spec.model
