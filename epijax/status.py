"""How a run ended. The codes are part of the store format: add to them, never renumber."""

from collections import Counter
from dataclasses import dataclass
from enum import IntEnum


class Status(IntEnum):
    """The values of a store's `status` variable."""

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


EXPLANATIONS = {
    Status.DIVERGED: "the solution blew up or was not a number; look for unbounded growth, "
    "a division by zero, or a root or logarithm of a negative value",
    Status.NEGATIVE: "a compartment went negative; make each outflow vanish as its source empties",
    Status.MAX_STEPS: "the solver ran out of steps; raise solver.max_steps, loosen solver.rtol, "
    'or leave solver.method at "auto"',
    Status.UNDERFLOW: "a compartment fell below the smallest floating-point number and could "
    "then have grown back; use float64, shorten time.stop, or add a small inflow",
    Status.INVALID: "a parameter, initial value or schedule was outside its valid range",
    Status.STIFF: 'the run is too stiff for the method; leave solver.method at "auto"',
    Status.INACCURATE: "the fractional solver could not confirm its accuracy; raise solver.steps, "
    "shorten time.stop, or leave the choice of steps to the engine",
    Status.NOT_CONVERGED: "the optimiser did not converge; allow more iterations or narrow the "
    "bounds",
    Status.UNDEFINED: "an output is not defined, or could not be found: the equilibria may form a "
    "continuum (a closed population), or infection may never end; drop that output, or see "
    "docs/analysis.md",
}


@dataclass(frozen=True)
class Report:
    """How the runs asked for ended, and how many of them were computed just now."""

    statuses: Counter[Status]
    computed: int = 0

    @property
    def failed(self) -> int:
        return sum(self.statuses[status] for status in EXPLANATIONS)

    def reasons(self) -> list[str]:
        return [
            f"{count:,} {status.name.lower()}: {EXPLANATIONS[status]}"
            for status, count in self.statuses.most_common()
            if status in EXPLANATIONS
        ]
