"""What any way of integrating a block takes and gives."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from jaxtyping import Array, Float, Int

from epijax.expressions.formula import Formula
from epijax.numerics.shapes import Codes, Path, PerRun, Quantity, State

Differentiation = Literal["none", "forward", "reverse"]


@dataclass(frozen=True)
class SolveRequest:
    """What to keep from a solve, and how it will be differentiated.

    Attributes:
        paths: What to save at every time.
        peaks: What to find the largest value of, and its time.
        integrals: What to integrate over time, as ordinary integrals whatever the order.
        cumulative: Whether the integrals so far are saved too, after the `paths`.
        slopes_of_paths: Whether what is saved is differentiated as well.
    """

    paths: tuple[Formula, ...] = ()
    peaks: tuple[Formula, ...] = ()
    integrals: tuple[Formula, ...] = ()
    cumulative: bool = False
    differentiation: Differentiation = "none"
    slopes_of_paths: bool = True

    @property
    def watched(self) -> tuple[Formula, ...]:
        """What is followed between the saved times."""
        return tuple(dict.fromkeys(self.peaks + self.integrals))


class Summaries(NamedTuple):
    """The summaries so far, or None for those not asked for.

    Attributes:
        opening_end: The time up to which a NaN is passed over, or None if none can arise.
    """

    peak: State | None
    peak_time: State | None
    integral: State | None
    opening_end: PerRun | None = None


class Firings(NamedTuple):
    """When each event first fired, or NaN, and how often."""

    time: Float[Array, "events runs"]
    number: Int[Array, "events runs"]


class SolveResult(NamedTuple):
    """A block's results. They mean nothing for a run whose status is not OK.

    Attributes:
        held: The last values of what events set.
    """

    status: Codes
    final: State
    paths: Path | None
    tally: Summaries
    held: dict[str, Quantity] | None = None
    firings: Firings | None = None
