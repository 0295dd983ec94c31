"""Who feeds whom in a model, found once by probing its field at random states."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.errors import InputError
from epijax.model.scenario import Scenario
from epijax.solve.block import Block


@dataclass(frozen=True, eq=False)
class Structure:
    """Masks and matrices over the compartments.

    Attributes:
        infected: As declared.
        entries: The infected compartments that new infections enter.
        counters: Uninfected compartments that nothing depends on, such as the dead. They may grow
            for ever while the rest is at equilibrium, so they are left out of equilibria.
        sources: `sources[s, i]` if the people in the infected `i` were infected out of `s`.
        strains: Groups of infected compartments that can be present without the others.
        conserved: Projects a change of state onto its part that alters a conserved total, and
            puts that part in compartments that infection draws on.
        absorbing: Whether a compartment other than a counter only ever gains, so that there is no
            equilibrium with infection.
        names_sources: Whether `new_infections` also gives what the sources lose.
    """

    infected: np.ndarray
    entries: np.ndarray
    counters: np.ndarray
    sources: np.ndarray
    strains: tuple[np.ndarray, ...]
    conserved: np.ndarray
    absorbing: bool
    names_sources: bool

    @classmethod
    def of(cls, scenario: Scenario, spans: Mapping[str, np.ndarray]) -> Self:
        """`spans` has values that span the range of each key that differs between runs."""
        model = scenario.model
        if not model.infected:
            raise InputError(
                'the model does not say which compartments are infected; add infected = ["I"] to it'
            )
        infected = np.isin(model.compartments, model.infected)
        rates, news, changes, new_changes, alone = _probe(scenario, spans, infected)
        counters = ~infected & ~changes.any(axis=(0, 2))
        feeds = (changes > 0).any(axis=2) & np.outer(infected, infected)
        reaches = _closure(feeds)
        entries = infected & (news > 0).any(axis=1)
        if model.new_infections is None:
            entries = infected & ~(reaches & ~reaches.T).any(axis=1)

        # People move on by what feeds a compartment apart from new infections.
        moves = ((changes - new_changes) > 1e-9 * abs(changes)).any(axis=2) & feeds
        direct = (alone > 0).any(axis=2).T & np.outer(~infected, entries)
        inherited = direct @ _closure(moves).T
        sources = np.where(direct.any(axis=0), direct, inherited)

        strains = {(reaches[i] & reaches[:, i]).tobytes(): i for i in np.flatnonzero(entries)[::-1]}
        drawn_on = ~infected & (changes[:, infected] < 0).any(axis=(1, 2))
        keeps = ~np.diagonal(changes).any(axis=0) & (rates > 0).all(axis=1)
        gains_by_infection = (changes[:, infected] > 0).any(axis=(1, 2))
        return cls(
            infected=infected,
            entries=entries,
            counters=counters,
            sources=sources,
            strains=tuple(reaches[i] & reaches[:, i] for i in sorted(strains.values())),
            conserved=_conserved(rates, ~counters, [drawn_on, ~infected, np.ones_like(infected)]),
            absorbing=bool(
                (keeps & gains_by_infection & ~infected & ~counters).any() and len(strains) == 1
            ),
            names_sources=bool(news[~infected].any()),
        )


def _probe(
    scenario: Scenario, spans: Mapping[str, np.ndarray], infected: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Rates and new infections, by (compartment, sample); the change in each when compartment j
    grows, by (compartment, j, sample); and new infections when j is the only uninfected one left.
    """
    model, size, rng = scenario.model, len(infected), np.random.default_rng(0)
    samples, copies = size + 48, 2 * size + 1
    values = {k: np.tile(rng.uniform(v.min(), v.max(), samples), copies) for k, v in spans.items()}
    shares = 10 ** rng.uniform(-3, 0, (size, 1, samples)) / size
    eye = np.eye(size)[..., None]
    factors = np.concatenate(
        [np.ones((size, 1, 1)), 1 + eye / 2, np.maximum(eye, infected[:, None, None])], 1
    )

    @jax.jit
    def evaluate(values: dict[str, Array], shares: Array) -> tuple[Array, Array]:
        block, t = Block.of(scenario, values, samples * copies, float), jnp.zeros(())
        y = shares * jnp.where(block.initial.any(axis=0), block.initial.sum(axis=0), 1)
        news = block.apply(model.infections, t, y) if model.new_infections else jnp.zeros_like(y)
        return block.rates(t, y), news

    arguments = (values, (shares * factors).reshape(size, -1))
    # Run now, even if the caller is being traced.
    with jax.core.eval_context(), jax.enable_x64(True):
        results = [np.asarray(a).reshape(size, copies, samples) for a in evaluate(*arguments)]
    usable = np.isfinite(results[0][:, : size + 1]).all(axis=(0, 1))
    if usable.sum() < size + 8:
        raise InputError(
            "the model's rates are not finite at ordinary states, so it cannot be analysed"
        )
    rates, news = (np.nan_to_num(a[..., usable]) for a in results)
    changes = [a[:, 1 : size + 1] - a[:, :1] for a in (rates, news)]
    return rates[:, 0], news[:, 0], *changes, news[:, size + 1 :]


def _closure(links: np.ndarray) -> np.ndarray:
    """`[i, j]` if i is j or j leads to i."""
    reach = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach @ reach
    return reach


def _conserved(rates: np.ndarray, live: np.ndarray, homes: list[np.ndarray]) -> np.ndarray:
    """The projection along the first of `homes` that can make up any change in the totals."""
    size = np.abs(rates[live]).max(axis=1)
    size[size == 0] = 1
    scaled = rates[live] / size[:, None]
    vectors, strengths, _ = np.linalg.svd(scaled / (abs(scaled).max(axis=0) + 1e-300))
    totals = np.zeros((np.count_nonzero(strengths < 1e-11), len(live)))
    totals[:, live] = vectors[:, strengths < 1e-11].T / size
    totals = np.linalg.qr(totals.T)[0].T
    totals[abs(totals) < 1e-11] = 0
    for home in homes:
        if len(totals) and np.linalg.matrix_rank(totals * home, 1e-8) == len(totals):
            return np.linalg.pinv(totals * home) @ totals * home[:, None]
    return np.zeros((len(live), len(live)))
