"""What every way of integrating a block of runs is asked for, and what it returns.

The runs are on the last axis of every array. The values of several formulas are stacked as rows,
one for each formula and label of its strata. `solve/outputs.py` translates these to and from names.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from jaxtyping import Array, Float, Int

from epijax.expressions.formula import Formula
from epijax.numerics.shapes import Codes, PerRun, Quantity, State

Differentiation = Literal["none", "forward", "reverse"]


@dataclass(frozen=True)
class SolveRequest:
    """What to keep from a solve, and how it will be differentiated.

    Attributes:
        paths: What to save at every output time.
        peaks: What to find the largest value of, and its time.
        integrals: What to integrate over time, as ordinary integrals even under Caputo memory.
        cumulative: Whether the integrals so far are saved at every time too, after the `paths`.
        differentiate_paths: Whether what is saved at the output times has derivatives. If not, only
            the final state and the summaries have.
    """

    paths: tuple[Formula, ...] = ()
    peaks: tuple[Formula, ...] = ()
    integrals: tuple[Formula, ...] = ()
    cumulative: bool = False
    differentiation: Differentiation = "none"
    differentiate_paths: bool = True

    @property
    def summarised(self) -> tuple[Formula, ...]:
        """The formulas with a peak or an integral, which must be followed within each step."""
        return tuple(dict.fromkeys(self.peaks + self.integrals))


class Summaries(NamedTuple):
    """The peaks and integrals so far, with None for those that were not asked for.

    Attributes:
        grace_end: The time up to which a NaN is passed over, or None if none can arise. See
            `solve/recording/undefined_start.py`.
        since: The time from which they count, or None for 0.
    """

    peak: Float[Array, "peaks runs"] | None
    peak_time: Float[Array, "peaks runs"] | None
    integral: Float[Array, "integrals runs"] | None
    grace_end: PerRun | None = None
    since: PerRun | None = None


class Firings(NamedTuple):
    """The `time` at which each event first fired, or NaN, and the `number` of times it has."""

    time: Float[Array, "events runs"]
    number: Int[Array, "events runs"]


class SolveResult(NamedTuple):
    """The results of a block. They mean nothing for a run whose status is not OK.

    Attributes:
        final: The compartments at the last time.
        paths: The request's paths at each output time, and then any cumulative integrals.
        assigned: The last values of the parameters that events set, if there are events.
    """

    status: Codes
    final: State
    paths: Float[Array, "times saved runs"] | None
    summaries: Summaries
    assigned: dict[str, Quantity] | None = None
    firings: Firings | None = None
