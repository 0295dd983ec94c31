"""Choosing the few runs that are tried before a job starts, to see if it deserves a warning.

The *span* of a value that differs between a job's runs is an array of numbers that covers its
range. `spans` has one for each such value, by its key in the spec.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from epijax.model.instance import SCENARIO_INDEX, name_of
from epijax.model.ranges import Probes
from epijax.model.system import System

STATES_DIFFER = 0.01
"""The share by which a result at the start and one at rest may differ without a warning."""

_MOST_SCENARIOS = 64  # That are tried, which bounds the delay before a job starts.

Position = TypeVar("Position", int, float)


def trial_values(system: System, spans: Probes) -> list[dict[str, np.ndarray]]:
    """Return the values of three runs: at the middles, lower ends and upper ends of the spans.

    The caller chooses the scenario. If nothing else varies, there is only one run.
    """
    shares = (0.5, 0, 1) if spans.keys() - {SCENARIO_INDEX} else (0.5,)
    return [values_within(system, spans, share) for share in shares]


def values_within(system: System, spans: Probes, share: float) -> dict[str, np.ndarray]:
    """Return the values of one run, each at this share of the way along its span."""
    return {
        key: np.full((*system.shape(name_of(key)), 1), span.min() + share * np.ptp(span))
        for key, span in spans.items()
    }


def trial_scenarios(positions: Sequence[Position]) -> Sequence[Position]:
    """Return all these scenarios, or an even spread of them if there are many."""
    return positions[:: max(1, -(-len(positions) // _MOST_SCENARIOS))]
