"""Which rows of the state act on which: what the flows state, or probes of a Python field show."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from epijax.model.system import System

Rows = Bool[np.ndarray, " rows"]
Pairs = Bool[np.ndarray, "rows rows"]


@dataclass(frozen=True)
class Links:
    """A link is there if any run of the job may have it.

    Attributes:
        entries: The infected rows that new infections enter.
        infects: `infects[s, i]` if new infections take people from the uninfected `s` into `i`.
        passes: `passes[i, j]` if people pass from the infected `j` to the infected `i`.
        feeds: `feeds[i, j]` if what `i` gains rises with `j`.
        feeds_at_zero: The same in a state without infection.
        read: The rows that some rate depends on.
        drawn_on: The uninfected rows that lose more as infection rises.
        drivers: The uninfected rows that cause a flow into the infected when there are none.
        filling: The rows that only ever gain while there is infection.
        dead_ends: The infected rows that nobody leaves, in at least some runs.
        at_rest: Whether nothing happens without infection, apart from infection from outside.
        outside: The infected rows that something flows into when there are no infected.
        outside_sources: `[s, i]` if such a flow into `i` may be taken from `s`, but not by one flow
            that names both.
        divides_by_state: Whether new infections fall with an uninfected row, as a divisor has it.
        unnamed: The entries whose new infections do not also give what their sources lose.
    """

    entries: Rows
    infects: Pairs
    passes: Pairs
    feeds: Pairs
    feeds_at_zero: Pairs
    read: Rows
    drawn_on: Rows
    drivers: Rows
    filling: Rows
    dead_ends: Rows
    at_rest: bool
    outside: Rows
    outside_sources: Pairs
    divides_by_state: bool
    unnamed: Rows


def owners_of(system: System) -> Int[np.ndarray, " rows"]:
    """For each row, the number of its compartment."""
    sizes = [rows.stop - rows.start for rows in system.rows.values()]
    return np.repeat(np.arange(len(sizes)), sizes)


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product of two matrices of links, by way of floats, which is far quicker."""
    return first.astype(np.float32) @ second.astype(np.float32) > 0


def closure(links: np.ndarray) -> np.ndarray:
    """`[i, j]` if i is j, or a chain of links leads from j to i."""
    reach = links | np.eye(len(links), dtype=bool)
    while not np.array_equal(further := joined(reach, reach), reach):
        reach = further
    return reach


def cancelling(
    rates: Float[np.ndarray, "rows samples"], sizes: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "sums rows"]:
    """The weights of the independent sums of rows that are zero in every sample.

    `sizes` has the size of the terms that each row was added up from, to tell rounding by.
    """
    sizes = np.where(sizes > 0, sizes, 1)
    vectors, strengths, _ = np.linalg.svd(rates / sizes[:, None], full_matrices=False)
    return vectors[:, strengths < 1e-11].T / sizes
