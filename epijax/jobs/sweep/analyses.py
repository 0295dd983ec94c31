"""R0, equilibria and derived quantities, for a chunk of runs."""

from dataclasses import replace

import numpy as np

from epijax.analysis.checks import analyses
from epijax.analysis.checks.trials import trial_scenarios, trial_values
from epijax.analysis.quantities import Analysis
from epijax.compile import widths
from epijax.compile.batcher import Batcher, Kernel, Stage
from epijax.compile.devices import Device, current_device
from epijax.engine.job import Arrays, Coordinate, Runs, Variable
from epijax.jobs.preparation import Prepared
from epijax.model.instance import SCENARIO_INDEX
from epijax.model.ranges import Probes
from epijax.model.roles import Role
from epijax.status import Status


class Analyses:
    """A `Job`."""

    def __init__(self, prepared: Prepared) -> None:
        setup, equations = prepared.setup, prepared.equations
        system, names = setup.system, setup.wanted.analysed
        analysis = Analysis.of(prepared.problem, names, setup.spans, setup.wanted.options)
        changing = prepared.roles.of(equations.field.names) & (Role.STEPS | Role.TIME | Role.EVENT)
        self.variables = {
            name: Variable(description + " at t = 0" * bool(changing), dims, warning=warning)
            for name, (description, dims, warning) in analysis.variables.items()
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
        self._batcher = _batcher(analysis)
        setup.files.warnings += analysis.warnings
        if analysis.state_may_matter:
            setup.files.warnings += _compare_states(analysis, setup.spans)

    def __call__(self, runs: Runs) -> Arrays:
        return self._batcher(runs)


def _batcher(analysis: Analysis) -> Batcher:
    """A quick program for all runs, and where it may fall short, a thorough one for the rest."""
    size, slow = analysis.system.size, "endemic" in analysis.names
    variants = [(analysis, Status.NOT_RUN)]
    if analysis.probed and (slow or analysis.searches_for_rest):
        variants = [(replace(analysis, quick=True), Status.NOT_RUN), (analysis, Status.UNDEFINED)]
    width = widths.analysis_width(rows=size)
    stages = [
        Stage(Kernel("epijax.analysis.quantities:run", own), (takes,), width, 64 * size**2)
        for own, takes in variants
    ]
    return Batcher(stages, blocks=max((4 if slow else 128) // max(1, (size // 8) ** 2), 1))


def _compare_states(analysis: Analysis, spans: Probes) -> list[str]:
    """Warn if R0 at the start differs from R0 at rest, in a few runs before the job starts.

    They are the middles and the two ends of the values that vary, in each scenario. They use the
    job's own program, unless that lacks R0 or searches for equilibria.
    """
    if "r0" not in analysis.names or "endemic" in analysis.names:
        analysis = replace(analysis, names=("r0",))
    variants = trial_scenarios(list(spans.get(SCENARIO_INDEX, [0.0])))
    trials = [
        values | {SCENARIO_INDEX: np.array([variant])}
        for values in trial_values(analysis.system, spans)
        for variant in variants
    ]
    runs = Runs(len(trials), {key: np.stack([run[key][..., 0] for run in trials]) for key in spans})
    with Device(current_device()).computing():
        at_rest, at_start = (
            _batcher(replace(analysis, also_at_start=start))(runs)["r0"] for start in (False, True)
        )
    return analyses.of_state(at_rest, at_start)
