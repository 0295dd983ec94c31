"""Which runs a spec asks for, and the keys in which they differ.

A *spec* is the user's TOML file. A *run* is one combination of values. A *key* names a value: a
parameter or a constant by its own name, and an initial value as `initial.I`. The *design* is the
list of all runs: the Cartesian product of the spec's [scenarios] (named sets of overrides), the
axes of its [grid], and the points of its [sample]. Two scenarios, 10 values of beta and 64 points
make 1,280 runs. `setup.set_up` calls this module.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from epijax.engine.design.design import Design, check_design_size
from epijax.engine.design.sampling import ListedSample, Sampler
from epijax.errors import InputError
from epijax.model.instance import SCENARIO_INDEX
from epijax.model.model import Model
from epijax.probability.distributions import Distribution
from epijax.spec.resolve import listed_runs
from epijax.spec.resolve.listed_runs import DrawLabels
from epijax.spec.schema.common import RangeTable
from epijax.spec.schema.fit import free_bounds
from epijax.spec.schema.spec import Spec, SpecFiles


class VariedKeys(NamedTuple):
    """The keys whose values differ between runs, or that a control job or a fit chooses.

    Attributes:
        tables: For each key, the name of the table in which it stands, such as "grid".
        spans: For each key, a 1-D array that includes its lowest and its highest value.
    """

    tables: dict[str, str]
    spans: dict[str, np.ndarray]


def check_number_of_runs(spec: Spec, samples: int) -> None:
    """Raise `InputError` if the scenarios, the grid and so many `samples` make too many runs."""
    sizes = {"scenario": len(spec.scenarios)} if spec.scenarios else {}
    for key, axis in spec.grid.items():
        sizes[key] = axis.num if isinstance(axis, RangeTable) else len(axis)
    check_design_size(sizes, samples)


def sampler_of(
    spec: Spec, files: SpecFiles, model: Model | None
) -> tuple[Sampler | ListedSample | None, DrawLabels]:
    """Return the source of the points of [sample], or None; and the labels of posterior draws.

    The source is a `Sampler` that draws from ranges, or a `ListedSample` of a file's rows or a
    fit's posterior draws. The labels are for draws that are arrays:
    `{"beta": {"age": ["young", "old"]}}`.

    Args:
        model: None if the spec writes its model as flows, since that model is built later.
    """
    sample = spec.sample
    if sample is None:
        return None, {}
    if sample.ranges and sample.n:
        ranges = {
            key: Distribution.parse(spread).scipy.ppf if isinstance(spread, str) else spread
            for key, spread in sample.ranges.items()
        }
        return Sampler(sample.method, sample.n, sample.seed, ranges), {}
    declared = model.declared if model else [*spec.parameters, "order"]
    usable = listed_runs.usable_keys(spec, declared, model.initial if model else spec.initial)
    if sample.file:
        return listed_runs.from_file(sample, files, usable), {}
    return listed_runs.from_posterior(sample, files, usable)


def design_of(spec: Spec, sampler: Sampler | ListedSample | None) -> Design:
    """Return the product of the scenarios, the axes of the grid and the sample, in that order.

    The scenarios are an axis like any other, whose key is `SCENARIO_INDEX`.
    """
    check_number_of_runs(spec, sampler.size if sampler else 1)
    grid = {
        key: axis.values() if isinstance(axis, RangeTable) else np.array(axis)
        for key, axis in spec.grid.items()
    }
    if not spec.scenarios:
        return Design(grid, sampler)
    scenarios = {SCENARIO_INDEX: np.arange(len(spec.scenarios), dtype=float)}
    return Design(scenarios | grid, sampler, {SCENARIO_INDEX: list(spec.scenarios)})


def varied_keys(spec: Spec, design: Design) -> VariedKeys:
    """Return the keys of the design, and the keys under [fuzzy], [control] and [free].

    Those three tables have fuzzy numbers, the controls to optimise, and the values to fit.

    Raises:
        InputError: A key stands in two of these tables.
    """
    sample = "sample.ranges" if spec.sample and spec.sample.ranges else "sample"
    spans_by_table: dict[str, Mapping[str, Iterable[float]]] = {
        "grid": design.grid,
        sample: design.sampler.spans if design.sampler else {},
        "fuzzy": spec.fuzzy,
        "control": {key: control.bounds for key, control in spec.control.items()},
        "free": {key: free_bounds(entry) for key, entry in spec.free.items()},
    }
    varied = VariedKeys({}, {})
    for table, spans in spans_by_table.items():
        for key, span in spans.items():
            if other := varied.tables.get(key):
                raise InputError(f"{key} stands in both [{other}] and [{table}]; keep it in one")
            varied.tables[key], varied.spans[key] = table, np.asarray(span, float)
    return varied
