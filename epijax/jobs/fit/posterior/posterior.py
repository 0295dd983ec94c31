"""Samples the posterior of one run, starting from the optima that the optimiser has found.

A *run* is the values that one fit is given, as by a grid of fits. A *coordinate* is one estimated
number, as `../box.py` lays them out. The chains *pass* if they meet the checks of convergence in
`chains.py`. A *kernel* is a compiled function, and a `Batcher` calls one. One call of the sampler's
kernel makes a *segment*: a batch of transitions of every chain.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from math import ceil
from typing import cast

import numpy as np
from scipy.special import expit

from epijax.compile.batcher import Batcher
from epijax.engine.job import Arrays, Runs
from epijax.jobs.fit.curves import Curves
from epijax.jobs.fit.estimate.search import Optimum
from epijax.jobs.fit.fitting import Fitting, repeat_run
from epijax.jobs.fit.posterior.bands import CENTRAL_95, BandSolver, PosteriorBands
from epijax.jobs.fit.posterior.chains import Chains, effective_size, r_hat
from epijax.jobs.fit.posterior.logits import Logits
from epijax.jobs.fit.posterior.modes import place_chains
from epijax.jobs.fit.posterior.sampling import CHAINS, SamplingProblem, SegmentInputs
from epijax.jobs.fit.problem import FitProblem
from epijax.status import Status


@dataclass(frozen=True)
class PosteriorSample:
    """The draws of one run, with their diagnostics.

    Attributes:
        status: OK if the chains passed. Otherwise only the diagnostics are to be trusted.
        values: The free values, and any estimated negative binomial size, by (coordinate, chain,
            draw).
        intervals: The central 95% of the draws, by (lower or upper end, coordinate).
        r_hat: The rank-normalised R-hat of each coordinate.
        effective_size: The bulk effective sample size of each coordinate.
        divergences: How many transitions diverged.
        failed_solves: How many transitions met a failed integration of the model, plus how many
            draws could not be integrated for the bands.
        bands: The 95% bands around the fitted series. None unless the chains passed.
    """

    status: Status
    values: np.ndarray
    intervals: np.ndarray
    r_hat: np.ndarray
    effective_size: np.ndarray
    divergences: int
    failed_solves: int
    bands: PosteriorBands | None


class PosteriorSampler:
    """Samples the posterior of one run at a time. All runs share the compiled kernels."""

    def __init__(self, fitting: Fitting, curves: Curves, draws: int) -> None:
        self._fitting, self._draws_per_chain = fitting, ceil(draws / CHAINS)
        self._logits = Logits.for_priors(fitting.distributions, fitting.box)
        self._segments = _segment_batcher(fitting, self._logits)
        self._band_solver = BandSolver(fitting, curves, draws)

    def compiling(self, run: Runs) -> AbstractContextManager[None]:
        """Return a context in which the sampler's kernel is compiled on a second thread.

        The thread starts only if the `with` block compiles something too. The block is meant to
        find the estimate, whose compilation does not keep two cores busy.
        """
        identity = np.eye(self._fitting.box.size)
        like = SegmentInputs(
            identity[:1], np.zeros((1, 2), "u4"), identity, 0.0, 0.0, np.zeros(0, int)
        )
        return self._segments.compiling_in_background(repeat_run(run, like.as_run_values()))

    def sample(self, run: Runs, optimum: Optimum) -> PosteriorSample:
        """Run the chains of one run and, if they pass, solve for the bands."""
        box, priors = self._fitting.box, self._fitting.priors
        rng = np.random.default_rng(self._fitting.options.seed)

        def run_kernel(inputs: SegmentInputs) -> Arrays:
            """Make one segment of every chain, with this run's values."""
            return self._segments(repeat_run(run, inputs.as_run_values()))

        positions, root = place_chains(optimum.ends, box, priors, self._logits, CHAINS, rng)
        draws = Chains(run_kernel, rng, positions, root).draw(self._draws_per_chain)
        x = expit(self._logits.from_position(draws.positions.reshape(box.size, -1).T))
        values = box.values_within_bounds(x).T.reshape(draws.positions.shape)
        bands = None
        if draws.status == Status.OK:
            with np.errstate(all="ignore"):
                bands = self._band_solver.bands(run, x, rng)
        return PosteriorSample(
            status=draws.status,
            values=values,
            intervals=np.quantile(values, CENTRAL_95, axis=(1, 2)),
            r_hat=r_hat(values),
            effective_size=effective_size(values),
            divergences=draws.divergences,
            failed_solves=draws.failures + (bands.failed_solves if bands else 0),
            bands=bands,
        )


def _segment_batcher(fitting: Fitting, logits: Logits) -> Batcher:
    """Return the batcher of the sampler's kernel. It has a *stage* for each solver, tried in turn.

    Each stage is told which failures a later stage can handle, such as stiffness. A chain that
    meets such a failure repeats its segment in the later stage. So an integration counts as failed
    only if no solver is left for it.
    """
    batcher = fitting.batcher("epijax.jobs.fit.posterior.hamiltonian:run", runs=CHAINS)
    stages = []
    for index, stage in enumerate(batcher.stages):
        taken_later = [code for later in batcher.stages[index + 1 :] for code in later.takes]
        has_fallback = np.isin(np.arange(max(Status) + 1), taken_later)
        problem = SamplingProblem(cast(FitProblem, stage.kernel.problem), logits, has_fallback)
        stages.append(replace(stage, kernel=replace(stage.kernel, problem=problem)))
    return Batcher(stages)
