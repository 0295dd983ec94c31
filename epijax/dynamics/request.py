"""What every way of integrating a block of runs is asked for, and what it returns.

A *run* is one solve with one set of values, and a *block* is several runs that are solved together.
The runs are on the last axis of every array. The values of several formulas are stacked as rows,
one for each formula and group: I by three age groups takes three rows. `solve/outputs.py`
translates these to and from names.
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
        paths: The formulas whose trajectories are saved, at every output time.
        peaks: The formulas whose maxima, and the times of those maxima, are wanted.
        integrals: The formulas to integrate over time. These are ordinary integrals, even in a
            model with fractional (Caputo) derivatives.
        cumulative: Whether the integrals so far are saved at every time too, after the `paths`.
        differentiation: The mode of automatic differentiation that the solve must support.
        differentiate_paths: Whether the saved trajectories can be differentiated. If not, only the
            final state, the peaks and the integrals can.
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
        grace_end: The time up to which a NaN is ignored, since a ratio such as I/(E + I) may start
            as 0/0. None if no such NaN can arise. See `solve/recording/undefined_start.py`.
        since: The time from which the peaks and integrals are taken, or None for 0.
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
        status: Each run's status code, which says whether it was solved.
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
