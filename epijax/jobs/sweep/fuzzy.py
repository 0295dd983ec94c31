"""The bounds of another job's results over the level cuts of fuzzy inputs."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epijax.analysis.fuzzy import LEVELS, cut_bounds
from epijax.engine.job import Arrays, Coordinate, Job, Runs
from epijax.status import KEEP_RESULTS, Status, worst


class Fuzzy:
    """A `Job`. A run fails if any point tried in its cuts does, since a bound may lie there."""

    chunk_runs = (1, 32)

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
        each = [self._bounds(runs.take(np.array([index]))) for index in range(runs.count)]
        return {name: np.stack([one[name] for one in each]) for name in each[0]}

    def _bounds(self, run: Runs) -> Arrays:
        crisp, statuses = self._crisp, []
        undefined = dict.fromkeys(crisp.variables, np.False_)  # For each entry, at any point.

        def evaluate(points: np.ndarray) -> np.ndarray:
            values = run.take(np.zeros(len(points), int)).values
            fuzzy = dict(zip(self._triangles, points.T, strict=True))
            results = crisp(Runs(len(points), {**values, **fuzzy}))
            tables = {name: results[name].reshape(len(points), -1) for name in crisp.variables}
            partly = results["status"] == Status.UNDEFINED
            statuses.append(worst(results["status"]))
            for name, table in tables.items():
                missing = np.isnan(table[partly])
                if not crisp.variables[name].required:
                    missing = missing.all(axis=1)
                undefined[name] = undefined[name] | missing.any(axis=0)
            return np.hstack(list(tables.values()))

        bounds = cut_bounds(evaluate, np.array(list(self._triangles.values())))
        arrays, start = {"status": worst(np.array(statuses))}, 0
        for name, variable in crisp.variables.items():
            shape = [len(crisp.coordinates[dim].values) for dim in variable.dims]
            for side, table in zip(("lower", "upper"), bounds, strict=True):
                part = table[:, start : start + math.prod(shape)]
                known = (arrays["status"] in KEEP_RESULTS) & ~undefined[name]
                arrays[f"{name}_{side}"] = np.where(known, part, np.nan).reshape(-1, *shape)
            start += math.prod(shape)
        return arrays
