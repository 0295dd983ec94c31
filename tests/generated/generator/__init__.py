"""Draws small specs that combine features.

Only a spec's structure is compiled, so there are two sources of chance: one for the structure and
one for the numbers. Many cases share a structure, and cost one compilation between them.
"""

from tests.generated.generator import events, flaws, model, outputs, runs, schedules
from tests.generated.generator.draft import Draft

# Each step adds one feature to the draft, and may build on what those before it have added.
STEPS = [
    schedules.add_time,
    model.add_strata,
    model.add_population,
    model.add_infection,
    model.add_other_flows,
    model.add_r0_as_input,
    schedules.add_schedules,
    events.add_events,
    runs.add_scenarios,
    runs.add_grid,
    outputs.add_outputs,
    flaws.add_flaw,
]


def draw(seed, structure, numbers, steps=STEPS):
    """Return the case with this structure and this set of numbers, both counted from 0."""
    draft = Draft(seed, structure, numbers)
    for step in steps:
        step(draft)
    return draft.case()
