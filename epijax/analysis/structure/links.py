"""`Links`: which rows of a model's state act on which, and some tools for such relations.

A *row* is a compartment, or one stratum of it, such as an age group. The links are read from a
model's flows (`flow_links.py`) or found by probing its Python function (`field_links.py`), and
`infection.py` concludes from them which strains and sources of infection the model has.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from epijax.model.system import System

RowSubset = Bool[np.ndarray, " rows"]
"""A set of rows of the state, as a mask."""
RowRelation = Bool[np.ndarray, "rows rows"]
"""A relation between rows of the state, as a matrix."""


@dataclass(frozen=True)
class Links:
    """The links between rows, for a given set of infected rows.

    A link is present if any run of the job may have it, where a *run* is one set of the model's
    values. In SEIR, `entries` marks E, and `infects[S, E]`, `passes[I, E]` and `feeds[E, I]` are
    true. *Infection from outside* is what flows into the infected rows when nobody is infected,
    such as imported cases.

    Attributes:
        entries: The infected rows that new infections enter.
        infects: `infects[s, i]` if new infections take people from the uninfected `s` into `i`.
        passes: `passes[i, j]` if people pass from the infected `j` to the infected `i`.
        feeds: `feeds[i, j]` if the flow into `i` rises with `j`.
        feeds_at_zero: `feeds`, but in states with nobody infected.
        read: The rows that some rate depends on.
        drawn_on: The uninfected rows that lose more people as infection rises.
        drivers: The uninfected rows that cause a flow into the infected when nobody is infected, as
            free virus or relapse does.
        filling: The rows that only ever gain while there is infection.
        dead_ends: The infected rows that nobody leaves, in at least some runs.
        at_rest: Whether nothing changes when nobody is infected, apart from infection from outside.
        outside: The infected rows that infection from outside enters.
        outside_sources: `outside_sources[s, i]` if infection from outside into `i` may be taken
            from `s`, though no single flow names both.
        divides_by_state: Whether new infections fall as some uninfected row rises, as they do when
            divided by the population.
        unnamed: The `entries` whose new infections name no source, as in `-> I: beta*S*I`.
    """

    entries: RowSubset
    infects: RowRelation
    passes: RowRelation
    feeds: RowRelation
    feeds_at_zero: RowRelation
    read: RowSubset
    drawn_on: RowSubset
    drivers: RowSubset
    filling: RowSubset
    dead_ends: RowSubset
    at_rest: bool
    outside: RowSubset
    outside_sources: RowRelation
    divides_by_state: bool
    unnamed: RowSubset


def compartment_of_rows(system: System) -> Int[np.ndarray, " rows"]:
    """Return, for each row of the state, the position of its compartment in the model."""
    sizes = [rows.stop - rows.start for rows in system.rows.values()]
    return np.repeat(np.arange(len(sizes)), sizes)


def boolean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the boolean product: true at [i, j] if `first[i, k]` and `second[k, j]` for some k.

    It is computed in floats, which is far quicker.
    """
    return first.astype(np.float32) @ second.astype(np.float32) > 0


def reachability(links: np.ndarray) -> np.ndarray:
    """Return the transitive closure: true at [i, j] if i is j, or links lead from j to i."""
    reach = links | np.eye(len(links), dtype=bool)
    while True:
        further = boolean_product(reach, reach)
        if np.array_equal(further, reach):
            return reach
        reach = further


def conserved_sums(
    rates: Float[np.ndarray, "rows samples"], sizes: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "sums rows"]:
    """Return a basis of the weighted sums of rows whose rates are zero in every sample.

    These sums are the conserved totals, such as S + I + R. `result[k]` has the weights of total k.

    Args:
        rates: The net rate of each row at several random states.
        sizes: For each row, the size of the terms in its rate. A sum counts as zero if it is only
            rounding error relative to these.
    """
    sizes = np.where(sizes > 0, sizes, 1)
    vectors, singular_values, _ = np.linalg.svd(rates / sizes[:, None], full_matrices=False)
    return vectors[:, singular_values < 1e-11].T / sizes
