"""A sweep with fuzzy inputs: the bounds of each result over the inputs' level cuts.

A triangular fuzzy number has a least, a likeliest and a greatest value. Its *cut* at a level is an
interval, which shrinks from the whole range at level 0 to the likeliest value at level 1. For (20,
60, 90), the cut at level 0.5 is [40, 75]. The search within the cuts is in `analysis/fuzzy.py`.

A *run* is one set of the model's values, and a *job* maps a *chunk* of runs to named arrays. A
*crisp* job is one whose inputs are ordinary numbers.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epijax.analysis.fuzzy import LEVELS, cut_bounds
from epijax.engine.job import Arrays, Coordinate, Job, Runs
from epijax.status import KEEP_RESULTS, Status, worst_status


class FuzzyJob:
    """The `Job` that gives `V_lower` and `V_upper` along `level` for each V of a crisp job.

    A run fails if any point tried in its cuts does, since a bound may lie there.

    Args:
        crisp: The job for ordinary inputs, which is called on the points in the cuts.
        triangles: The least, likeliest and greatest value of each fuzzy input, by its name.
    """

    chunk_runs = (1, 32)  # Few, since each run stands for thousands of the crisp job's.

    def __init__(self, crisp: Job, triangles: Mapping[str, tuple[float, ...]]) -> None:
        self._crisp, self._triangles = crisp, dict(triangles)
        self.hints = crisp.hints
        self.variables = {
            f"{name}_{side}": replace(
                variable,
                description=f"{variable.description}, {side} bound",
                dims=("level", *variable.dims),
            )
            for name, variable in crisp.variables.items()
            for side in ("lower", "upper")
        }
        level = Coordinate("level", LEVELS, {"long_name": "membership level of the cut"})
        self.coordinates = {"level": level, **crisp.coordinates}

    def __call__(self, runs: Runs) -> Arrays:
        """Return `status` and the bounds for a chunk, with the runs on the first axis."""
        each = [self._bounds(runs.take(np.array([index]))) for index in range(runs.count)]
        return {name: np.stack([one[name] for one in each]) for name in each[0]}

    def _bounds(self, run: Runs) -> Arrays:
        """Return `status` and the bounds for a single run.

        Each bound has the shape (levels, *the variable's own dimensions). An element of a result is
        NaN at all levels if it was undefined at any point that was tried.
        """
        crisp, statuses = self._crisp, []
        undefined = dict.fromkeys(crisp.variables, np.False_)  # By element: at any point so far.

        def evaluate(points: np.ndarray) -> np.ndarray:
            """Return all the crisp results by (point, element), and note any failures."""
            values = run.take(np.zeros(len(points), int)).values
            fuzzy = dict(zip(self._triangles, points.T, strict=True))
            results = crisp(Runs(len(points), {**values, **fuzzy}))
            tables = {name: results[name].reshape(len(points), -1) for name in crisp.variables}
            is_undefined = results["status"] == Status.UNDEFINED
            statuses.append(worst_status(results["status"]))
            for name, table in tables.items():
                missing = np.isnan(table[is_undefined])
                # In a variable such as `I_endemic`, a NaN may be only an unused slot. Such a
                # variable is undefined only at a point where all its elements are NaN.
                if not crisp.variables[name].required:
                    missing = missing.all(axis=1)
                undefined[name] = undefined[name] | missing.any(axis=0)
            return np.hstack(list(tables.values()))

        bounds = cut_bounds(evaluate, np.array(list(self._triangles.values())))
        arrays, start = {"status": worst_status(np.array(statuses))}, 0
        for name, variable in crisp.variables.items():
            shape = [len(crisp.coordinates[dim].values) for dim in variable.dims]
            for side, table in zip(("lower", "upper"), bounds, strict=True):
                part = table[:, start : start + math.prod(shape)]
                known = (arrays["status"] in KEEP_RESULTS) & ~undefined[name]
                arrays[f"{name}_{side}"] = np.where(known, part, np.nan).reshape(-1, *shape)
            start += math.prod(shape)
        return arrays
