"""R0, equilibria and derived quantities, for a chunk of runs."""

import numpy as np

from epijax.analysis.quantities import Analysis
from epijax.engine.batcher import Batcher, Rung
from epijax.engine.job import Arrays, Coordinate, Runs, Variable
from epijax.spec.setup import Setup
from epijax.status import Status


class Analyses:
    """A `Job`."""

    def __init__(self, setup: Setup, names: tuple[str, ...], most_runs: int) -> None:
        analysis = Analysis.of(setup.scenario, names, setup.spans)
        when = " at t = 0" if setup.model.reads_time or setup.scenario.schedules else ""
        self.variables = {
            name: Variable(description + when, dims)
            for name, (description, dims) in analysis.variables.items()
        }
        self.coordinates = {dim: Coordinate(dim, labels) for dim, labels in analysis.labels.items()}
        slow = "endemic" in names
        self.chunk_runs = (256, 8192) if slow else (4096, 65_536)
        self._scenario = setup.scenario
        rung = Rung(analysis, (Status.NOT_RUN,), 32)
        self._batcher = Batcher(
            [rung], f"analyse {setup.digest}", most_runs, blocks=4 if slow else 128
        )

    def __call__(self, runs: Runs) -> Arrays:
        return self._batcher(runs, self._scenario.valid(runs.values, np))
