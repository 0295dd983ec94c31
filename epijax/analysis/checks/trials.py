"""Choosing the few runs that are tried before a job starts, to see if it deserves a warning.

A *run* is one set of the model's values, and a *job*, such as a sweep, computes many. The *span* of
a value that differs between the runs is an array of numbers that covers its range: a sweep of beta
from 0.1 to 0.5 is tried at 0.3, 0.1 and 0.5. `spans` has each span by the value's name. A
*scenario* is a named set of changes to the model, and a run's value `SCENARIO_INDEX` says which it
uses.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from epijax.model.instance import SCENARIO_INDEX, name_of
from epijax.model.ranges import Probes
from epijax.model.system import System

STATES_DIFFER = 0.01
"""The fraction by which R0, or a parameter calibrated to it, may differ without a warning between
the initial population and the disease-free equilibrium."""

_MOST_SCENARIOS = 64  # The most that are tried, to bound the delay before a job starts.

Position = TypeVar("Position", int, float)


def trial_values(system: System, spans: Probes) -> list[dict[str, np.ndarray]]:
    """Return the values of three runs: at the middles, lower ends and upper ends of the spans.

    The caller chooses the scenario. If nothing else varies, there is only one run.
    """
    shares = (0.5, 0, 1) if spans.keys() - {SCENARIO_INDEX} else (0.5,)
    return [values_within(system, spans, share) for share in shares]


def values_within(system: System, spans: Probes, share: float) -> dict[str, np.ndarray]:
    """Return the values of one run, each at the fraction `share` of the way along its span.

    Each value has the shape (*strata, 1), and is the same in all its strata.
    """
    return {
        key: np.full((*system.shape(name_of(key)), 1), span.min() + share * np.ptp(span))
        for key, span in spans.items()
    }


def trial_scenarios(positions: Sequence[Position]) -> Sequence[Position]:
    """Return the positions of the scenarios to try: all, or every k-th if there are too many."""
    return positions[:: max(1, -(-len(positions) // _MOST_SCENARIOS))]
