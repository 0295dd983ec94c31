"""How a run ended, where a *run* is one solve, control or fit with one set of values.

A `Status` is public: it is saved with each run's results in the *store* (the zarr folder of a job's
output), and explained to the user. A `Retry` is a private signal between two solvers, and is never
stored. Compiled code returns either kind as one small integer for each run, so their codes do not
overlap.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

import numpy as np


class Status(IntEnum):
    """The values of a store's `status` variable; `EXPLANATIONS` says what each failure means.

    The codes are part of the store format: add to them, and never renumber them.
    """

    NOT_RUN = 0
    OK = 1
    DIVERGED = 2
    NEGATIVE = 3
    MAX_STEPS = 4
    UNDERFLOW = 5
    INVALID = 6
    STIFF = 7
    INACCURATE = 8
    NOT_CONVERGED = 9
    UNDEFINED = 10
    CHATTER = 11
    INFEASIBLE = 12
    OVERDRAWN = 13
    ENDLESS = 14


class Retry(IntEnum):
    """Why a run that has not failed should be solved again by another method.

    A method of integration returns a `Retry` code only if a later method is set to handle that
    code, so no such code reaches a store.
    """

    GRAZING = 128
    """An event's threshold was only just crossed, so its time needs a tighter tolerance."""


RunCode: TypeAlias = Status | Retry
"""What one attempt at a run can end with."""

KEEP_RESULTS = (Status.OK, Status.UNDEFINED)
"""The statuses of runs whose results are kept. Any other run has all its results set to NaN."""


def has_status(statuses: np.ndarray, chosen: Collection[RunCode]) -> np.ndarray:
    """Return whether each status is one of `chosen`, in a tenth of the time of `np.isin`."""
    is_chosen = np.zeros(256, bool)
    is_chosen[list(chosen)] = True
    return is_chosen.take(statuses)


def worst_status(statuses: np.ndarray) -> np.ndarray:
    """Combine the statuses along axis 0 into one, for a result that is made of several solves.

    The combined status is the failure with the highest code. Without a failure, it is UNDEFINED if
    any solve is UNDEFINED, and otherwise OK.
    """
    failure = np.where(has_status(statuses, KEEP_RESULTS), 0, statuses).max(axis=0)
    return np.where(failure, failure, statuses.max(axis=0))


EXPLANATIONS = {
    Status.DIVERGED: "the solution blew up or was not a number; look for unbounded growth, "
    "a division by zero, or a root or logarithm of a negative value",
    Status.NEGATIVE: "a compartment went negative; make each outflow vanish as its source empties",
    Status.MAX_STEPS: "the solver ran out of steps; raise solver.max_steps, loosen solver.rtol, "
    'or leave solver.method at "auto"',
    Status.UNDERFLOW: "a compartment fell below the smallest floating-point number and could "
    "then have grown back; use float64, shorten time.stop, or add a small inflow",
    Status.INVALID: "a parameter, initial value or schedule was outside its valid range, or no "
    "value gives the r0 asked for",
    Status.STIFF: 'the run is too stiff for the method; leave solver.method at "auto"',
    Status.INACCURATE: "the fractional solver could not confirm its accuracy; raise solver.steps, "
    "shorten time.stop, or leave the choice of steps to the engine",
    Status.NOT_CONVERGED: "the optimiser did not converge; allow more iterations or narrow the "
    "bounds",
    Status.UNDEFINED: "an output has no value and is NaN, while the other outputs stand. In a "
    "definition, look for 0/0 or the root or logarithm of a negative value, and guard it with "
    "where(...). In an analysis, the equilibria may form a continuum (a closed population), or "
    "infection may never end; see docs/analysis.md",
    Status.CHATTER: "the run slides along a threshold such as I > limit, where the rates on each "
    "side push it back to the other, so the switch chatters; make it smooth, as in "
    "0.5 + 0.5*tanh((I - limit)/width), or use events with one threshold to start and a "
    "lower one to stop",
    Status.INFEASIBLE: "no control was found that meets the limits; the variables that end in "
    "violation say which fails and by how much. Widen the bounds, the budget or the limit",
    Status.OVERDRAWN: "an event took more people from a compartment than it had, or set it below "
    "zero; limit the amount, as in min(doses, S)",
    Status.ENDLESS: "events fired without end, as two do that undo each other at one threshold; "
    "set their thresholds apart, or give once = true",
}
"""The cause of each kind of failure, and its remedy."""


@dataclass(frozen=True)
class Report:
    """A summary for the user of how the runs that were asked for ended.

    Attributes:
        statuses: How many runs have each status.
        computed: How many runs were computed just now, and not found in the store.
        undefined: The outputs that are NaN in runs marked `undefined`.
        warnings: What the user should know of runs that did not fail.
    """

    statuses: Counter[Status]
    computed: int = 0
    undefined: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @property
    def failed(self) -> int:
        """The number of finished runs whose status is not OK, including the UNDEFINED ones."""
        return sum(self.statuses[status] for status in EXPLANATIONS)

    def reasons(self, hints: Mapping[Status, str] | None = None) -> list[str]:
        """Return a line for each kind of failure, the commonest first, with its count and remedy.

        Args:
            hints: Explanations specific to the model, which replace those in `EXPLANATIONS`.
        """
        explanations = EXPLANATIONS | dict(hints or {})
        if names := ", ".join(self.undefined):
            explanations[Status.UNDEFINED] = f"NaN in {names}: {explanations[Status.UNDEFINED]}"
        return [
            f"{count:,} {status.name.lower()}: {explanations[status]}"
            for status, count in self.statuses.most_common()
            if status in EXPLANATIONS
        ]
