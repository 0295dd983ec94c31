"""From a spec's [output] to the job that computes it."""

from epijax.engine.job import Job
from epijax.spec.setup import Setup


def build(setup: Setup) -> Job:
    model, output = setup.model, setup.spec.output
    trajectories = tuple(dict.fromkeys(output.trajectories if output else model.compartments))
    summaries = tuple(dict.fromkeys(output.summaries if output else ()))
    from epijax.sweep.integrate import Integration

    return Integration(setup, trajectories, summaries, setup.design.count)
