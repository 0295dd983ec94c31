"""The part of a sweep that needs no integration over time: R0, equilibria and derived quantities.

A *run* is one set of the model's values. A *job* maps a *chunk* of runs to named arrays, and the
engine, which schedules and stores the chunks, calls it. The *spec* is the user's input file, whose
`summaries` list results such as "r0" or "endemic". The mathematics is in `Analysis`, a JAX
function. This file declares its results to the engine, and has it compiled.
"""

from dataclasses import replace

import numpy as np

from epijax.analysis.checks import analyses
from epijax.analysis.checks.trials import trial_scenarios, trial_values
from epijax.analysis.kernel import Analysis
from epijax.compile import widths
from epijax.compile.batcher import Batcher, BatcherStage, Kernel
from epijax.compile.devices import Device, current_device
from epijax.engine.job import Arrays, Coordinate, Runs, Variable
from epijax.jobs.preparation import PreparedSpec
from epijax.model.instance import SCENARIO_INDEX
from epijax.model.ranges import Probes
from epijax.model.roles import Role
from epijax.status import Status


class AnalysisJob:
    """The `Job` that computes the analyses and derived quantities among a spec's summaries.

    Building the job also checks the model's structure and a few trial runs, and adds any warnings
    to the spec's list.

    Attributes:
        variables: The description and dimensions of each result, by name.
        coordinates: The labels along those dimensions.
        hints: Explanations to print for failed runs, by status.
        chunk_runs: The fewest and the most runs that a chunk should have.
    """

    def __init__(self, prepared: PreparedSpec) -> None:
        setup, equations = prepared.setup, prepared.equations
        system, names = setup.system, setup.wanted.analysed
        analysis = Analysis.of(prepared.problem, names, setup.spans, setup.wanted.options)
        # If the rates change with a schedule, with time or by an event, the descriptions say that
        # the results are those at t = 0.
        changing = prepared.roles.of_names(equations.field.names) & (
            Role.STEPS | Role.TIME | Role.EVENT
        )
        suffix = " at t = 0" if changing else ""
        self.variables = {
            name: Variable(description + suffix, dims, warning=warning)
            for name, (description, dims, warning) in analysis.variables.items()
        }
        self.coordinates = {dim: Coordinate(dim, labels) for dim, labels in analysis.labels.items()}
        self.coordinates |= prepared.labels(self.variables.values())
        self.hints = _dead_end_hints(analysis)

        # Chunks shrink as a run's cost grows: with the Jacobian's size, and for `endemic`.
        endemic, cost = "endemic" in names, max(1, (system.size // 8) ** 2)
        fewest, most = (256, 8192) if endemic else (4096, 65_536)
        self.chunk_runs = (max(fewest // cost, 1), max(most // cost, 1))
        self._batcher = _batcher(analysis)
        setup.files.warnings += analysis.warnings
        if analysis.state_may_matter:
            setup.files.warnings += _warnings_of_r0_state(analysis, setup.spans)

    def __call__(self, runs: Runs) -> Arrays:
        """Return `status` and each variable for a chunk, with the runs on the first axis."""
        return self._batcher(runs)


def _dead_end_hints(analysis: Analysis) -> dict[Status, str]:
    """Return an explanation of `undefined` runs, if nobody leaves some infected compartment."""
    if analysis.facts is None:
        return {}
    dead_ends = np.asarray(analysis.facts.dead_ends)
    names = [name for name, rows in analysis.system.rows.items() if dead_ends[rows].any()]
    hint = (
        f"nobody leaves the infected compartment {' or '.join(names)}, in at least some runs, so "
        "infection never ends and R0 is undefined; give it an outflow, or take it out of `infected`"
    )
    return {Status.UNDEFINED: hint} if names else {}


def _batcher(analysis: Analysis) -> Batcher:
    """Return a callable that compiles the analysis and applies it to a chunk, in blocks of runs.

    If equilibria must be searched for, there are two stages. All runs first go through a quick
    program, which lacks the fallback searches. The full program is compiled only if some runs come
    out `undefined`, and computes only those runs.
    """
    size, endemic = analysis.system.size, "endemic" in analysis.names
    variants = [(analysis, Status.NOT_RUN)]
    if analysis.facts and (endemic or analysis.searches_for_rest):
        variants = [(replace(analysis, quick=True), Status.NOT_RUN), (analysis, Status.UNDEFINED)]
    width = widths.analysis_width(rows=size)
    run_bytes = 64 * size**2  # About eight matrices of the Jacobian's size.
    stages = [
        BatcherStage(
            Kernel("epijax.analysis.kernel:analyse_block", variant), (takes,), width, run_bytes
        )
        for variant, takes in variants
    ]
    return Batcher(stages, blocks=max((4 if endemic else 128) // max(1, (size // 8) ** 2), 1))


def _warnings_of_r0_state(analysis: Analysis, spans: Probes) -> list[str]:
    """Return a warning if R0 differs between the initial population and the disease-free state.

    It is tested in a few trial runs, in each scenario: at the middles and the two ends of the
    `spans`, the ranges of the values that vary. The trials reuse the job's own compiled program,
    unless that program lacks R0 or makes the slow search for endemic equilibria.
    """
    if "r0" not in analysis.names or "endemic" in analysis.names:
        analysis = replace(analysis, names=("r0",))
    scenarios = trial_scenarios(list(spans.get(SCENARIO_INDEX, [0.0])))
    trials = [
        values | {SCENARIO_INDEX: np.array([scenario])}
        for values in trial_values(analysis.system, spans)
        for scenario in scenarios
    ]
    runs = Runs(len(trials), {key: np.stack([run[key][..., 0] for run in trials]) for key in spans})
    with Device(current_device()).computing():
        at_rest, at_start = (
            _batcher(replace(analysis, also_at_start=start))(runs)["r0"] for start in (False, True)
        )
    return analyses.warnings_of_r0_state(at_rest, at_start)
