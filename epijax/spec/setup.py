"""What every job starts from: a spec's design, model and scenario."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from epijax.engine.design import Design, check_size
from epijax.engine.sampling import Sampler
from epijax.errors import InputError, about
from epijax.model.builtin import builtin
from epijax.model.expression import Expression
from epijax.model.model import Model
from epijax.model.scenario import Scenario, initial_key
from epijax.solve.options import Options
from epijax.spec import flow_model, python_model
from epijax.spec.record import fingerprints, resolved_spec
from epijax.spec.resolve import job_expressions, scenario_of
from epijax.spec.spec import Files, Spec
from epijax.spec.tables import Flows, Range


@dataclass(frozen=True)
class Setup:
    """A spec that makes sense, ready for a job.

    Attributes:
        varied: For each key that differs between runs or that the job chooses, its table.
        expressions: Those of the job's own tables, by key.
        spans: For each of those keys, values that span its range.
        memory: Whether the derivative is Caputo's.
    """

    spec: Spec
    files: Files
    scenario: Scenario
    design: Design
    varied: Mapping[str, str]
    expressions: Mapping[str, Expression]
    spans: Mapping[str, np.ndarray]
    options: Options
    memory: bool

    @property
    def model(self) -> Model:
        return self.scenario.model

    @cached_property
    def record(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The resolved spec, and digests of what it refers to."""
        spec = self.spec
        return resolved_spec(spec, self.scenario, self.varied), fingerprints(
            spec, self.files, self.model
        )

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.record).encode()).hexdigest()

    @property
    def given(self) -> dict[str, float]:
        """The plain values from the spec or the model, without a flow model's placeholders."""
        spec, fixed = self.spec, dict(self.scenario.fixed)
        if not isinstance(spec.model, Flows):
            return fixed
        stated = {*spec.parameters, *spec.constants, *map(initial_key, spec.initial), "order"}
        return {key: value for key, value in fixed.items() if key in stated}

    def times(self, needed_for: str) -> np.ndarray:
        if self.spec.time is None:
            raise InputError(f"time: add a [time] table with a stop; it is needed for {needed_for}")
        return self.spec.time.values()


def set_up(spec: Spec) -> Setup:
    """Resolve and check everything that does not depend on the job."""
    design, files = _design(spec), Files(spec)
    probes, varied = _varied(spec, design)
    model = load_model(spec, files, varied)
    expressions = job_expressions(spec, model, varied)
    scenario = scenario_of(spec, model, varied, expressions.values())
    if spec.data is not None:
        with about("data.file"):
            files.read(spec.data.file)
    scenario.check(probes, searched=spec.free)
    with about("solver"):
        options = spec.solver.options()
        memory = options.uses_memory("order" in varied or scenario.fixed.get("order") != 1)
    return Setup(spec, files, scenario, design, varied, expressions, probes, options, memory)


def _design(spec: Spec) -> Design:
    sizes = {k: axis.num if isinstance(axis, Range) else len(axis) for k, axis in spec.grid.items()}
    sample = spec.sample
    sampler = Sampler(sample.method, sample.n, sample.seed, sample.ranges) if sample else None
    check_size(sizes, sampler.size if sampler else 1)
    grid = {
        key: axis.values() if isinstance(axis, Range) else np.array(axis)
        for key, axis in spec.grid.items()
    }
    return Design(grid, sampler)


def _varied(spec: Spec, design: Design) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Values that span each varied key's range, and the table it stands in."""
    tables: dict[str, Mapping[str, Iterable[float]]] = {
        "grid": design.grid,
        "sample.ranges": spec.sample.ranges if spec.sample else {},
        "fuzzy": spec.fuzzy,
        "control": {key: control.bounds for key, control in spec.control.items()},
        "free": spec.free,
    }
    probes: dict[str, np.ndarray] = {}
    varied: dict[str, str] = {}
    for table, entries in tables.items():
        for key, values in entries.items():
            if other := varied.get(key) or (key in spec.schedule and "schedule"):
                raise InputError(f"{key} stands in both [{other}] and [{table}]; keep it in one")
            probes[key], varied[key] = np.asarray(values, float), table
    return probes, varied


def load_model(spec: Spec, files: Files, varied: Mapping[str, str]) -> Model:
    if isinstance(spec.model, Flows):
        return flow_model.build(spec.model, spec, varied)
    with about("model"):
        model = spec.model
        if isinstance(model, str):
            if not model.endswith(".py") and ":" not in model:
                return builtin(model)
            model = python_model.load(model, files)
        with python_model.blame_user_code():
            model.trace()
        return model
