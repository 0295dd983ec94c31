"""R0, equilibria and derived quantities, for a chunk of runs."""

from dataclasses import replace

import numpy as np

from epijax.analysis.quantities import Analysis
from epijax.engine.job import Arrays, Coordinate, Runs, Variable
from epijax.kernels.batcher import Batcher, Kernel, Stage
from epijax.model.roles import Role
from epijax.preparation import Prepared
from epijax.solve.linalg import SMALL
from epijax.status import Status


class Analyses:
    """A `Job`."""

    def __init__(self, prepared: Prepared) -> None:
        setup, equations = prepared.setup, prepared.equations
        system, names = setup.system, setup.wanted.analysed
        analysis = Analysis.of(prepared.problem, names, setup.spans)
        changing = prepared.roles.of(equations.field.names) & (Role.STEPS | Role.TIME | Role.EVENT)
        self.variables = {
            name: Variable(description + " at t = 0" * bool(changing), dims)
            for name, (description, dims) in analysis.variables.items()
        }
        self.coordinates = {dim: Coordinate(dim, labels) for dim, labels in analysis.labels.items()}
        self.coordinates |= prepared.labels(self.variables.values())
        ends = np.asarray(analysis.probed.dead_ends if analysis.probed else np.zeros(system.size))
        stuck = " or ".join(name for name, rows in system.rows.items() if ends[rows].any())
        hint = (
            f"nobody leaves the infected compartment {stuck}, in at least some runs, so infection "
            "never ends and R0 is undefined; give it an outflow, or take it out of `infected`"
        )
        self.hints = {Status.UNDEFINED: hint} if stuck else {}

        slow, slower = "endemic" in names, max(1, (system.size // 8) ** 2)
        fewest, most = (256, 8192) if slow else (4096, 65_536)
        self.chunk_runs = (max(fewest // slower, 1), max(most // slower, 1))
        width = 32 if system.size <= SMALL else 1
        variants = [(analysis, Status.NOT_RUN)]
        if analysis.probed and not analysis.probed.structure.at_rest:
            variants = [
                (replace(analysis, quick=True), Status.NOT_RUN),
                (analysis, Status.UNDEFINED),
            ]
        stages = [
            Stage(
                Kernel("epijax.analysis.quantities:run", own), (takes,), width, 64 * system.size**2
            )
            for own, takes in variants
        ]
        self._batcher = Batcher(stages, blocks=max((4 if slow else 128) // slower, 1))

    def __call__(self, runs: Runs) -> Arrays:
        return self._batcher(runs)
