"""The bounds of another job's results over the level cuts of fuzzy inputs."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epijax.analysis.fuzzy import LEVELS, cut_bounds
from epijax.engine.job import Arrays, Coordinate, Job, Runs
from epijax.status import Status


class Fuzzy:
    """A `Job`. A run fails if any point tried in its cuts does, since a bound may lie there."""

    chunk_runs = (1, 32)

    def __init__(self, crisp: Job, triangles: Mapping[str, tuple[float, ...]]) -> None:
        self._crisp, self._triangles = crisp, dict(triangles)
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

        def evaluate(points: np.ndarray) -> np.ndarray:
            values = run.take(np.zeros(len(points), int)).values
            fuzzy = dict(zip(self._triangles, points.T, strict=True))
            results = crisp(Runs(len(points), {**values, **fuzzy}))
            statuses.append(results["status"].max())
            return np.hstack([results[name].reshape(len(points), -1) for name in crisp.variables])

        bounds = cut_bounds(evaluate, np.array(list(self._triangles.values())))
        arrays, start = {"status": max(statuses)}, 0
        for name, variable in crisp.variables.items():
            shape = [len(crisp.coordinates[dim].values) for dim in variable.dims]
            for side, table in zip(("lower", "upper"), bounds, strict=True):
                part = table[:, start : start + math.prod(shape)].reshape(-1, *shape)
                arrays[f"{name}_{side}"] = np.where(arrays["status"] == Status.OK, part, np.nan)
            start += math.prod(shape)
        return arrays
