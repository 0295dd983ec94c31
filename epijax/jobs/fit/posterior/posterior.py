"""The posterior of one run: its draws, and the bands that they give."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import expit

from epijax.compile.batcher import Batcher
from epijax.engine.design.design import variable_name
from epijax.engine.job import Arrays, Runs
from epijax.jobs.fit.curves import Curves
from epijax.jobs.fit.estimate.estimator import Results
from epijax.jobs.fit.estimate.search import Optimum
from epijax.jobs.fit.estimate.uncertainty import Caveat
from epijax.jobs.fit.fitting import Fitting, copies_of
from epijax.jobs.fit.posterior.chains import Chains, effective_size, r_hat
from epijax.jobs.fit.posterior.logits import Logits
from epijax.jobs.fit.posterior.modes import scatter
from epijax.jobs.fit.posterior.sampling import CHAINS, Sampling, chain_values
from epijax.jobs.fit.problem import DISPERSION, START, FitProblem
from epijax.pytree import padded
from epijax.status import Status

_ENDS = (0.025, 0.975)
_BAND_DRAWS = (500, 4000)  # The fewest and the most that a band is taken from.
_BAND_VALUES = 2 * 10**7


class Posterior:
    """`length` is the number of draws in each chain."""

    def __init__(self, fitting: Fitting, curves: Curves, draws: int) -> None:
        self._fitting, self._curves, self.length = fitting, curves, -(-draws // CHAINS)
        self._logits = Logits.of(fitting.distributions, fitting.box)
        chains = fitting.batcher("epijax.jobs.fit.posterior.hamiltonian:run", runs=CHAINS)
        self._stretches = _handing_on(chains, self._logits)
        self._saved = np.union1d(fitting.saved, curves.saved)
        self._predictions = fitting.batcher(
            "epijax.jobs.fit.kernel:predict", runs=draws, slopes=False, times=padded(self._saved)
        )

    def compiling(self, run: Runs) -> AbstractContextManager[None]:
        """While the estimate's kernel compiles, which does not keep two cores busy."""
        eye = np.eye(len(self._fitting.box.low))
        blank = chain_values(eye[:1], np.zeros((1, 2), "u4"), eye, 0.0, 0.0, np.zeros(0, int))
        return self._stretches.compiling(copies_of(run, blank))

    def __call__(self, run: Runs, optimum: Optimum) -> Results:
        """Only `status` and the diagnostics, if the chains did not converge."""
        box, rng = self._fitting.box, np.random.default_rng(self._fitting.options.seed)
        chains = Chains(
            lambda own: self._stretches(copies_of(run, own)),
            rng,
            *scatter(optimum, box, self._fitting.priors, self._logits, CHAINS, rng),
        )
        draws = chains.draw(self.length)
        x = expit(self._logits.at(draws.positions.reshape(len(box.low), -1).T))
        values = box.exact(x).T.reshape(draws.positions.shape)
        tables = {"_rhat": r_hat(values), "_ess": effective_size(values)}
        results: Results = {"failed_solves": draws.failures, "divergences": draws.divergences}
        if draws.status == Status.OK:
            tables["_draws"] = values
            tables["_lower"], tables["_upper"] = np.quantile(values, _ENDS, axis=(1, 2))
            tables["_caveat"] = np.select(
                [optimum.x <= 0, optimum.x >= 1], [Caveat.AT_LOWER_BOUND, Caveat.AT_UPPER_BOUND]
            )
            with np.errstate(all="ignore"):
                bands, failures = self._bands(run, x, rng)
            results |= {**bands, "failed_solves": draws.failures + failures}
        for suffix, table in tables.items():
            for key, part in box.by_key(table).items():
                results[("dispersion" if key == DISPERSION else variable_name(key)) + suffix] = part
        return results | {"status": draws.status}

    def _bands(self, run: Runs, x: np.ndarray, rng: np.random.Generator) -> tuple[Arrays, int]:
        """With the number of draws that could not be solved. If there is one, the bands are NaN."""
        fitting = self._fitting
        each = len(self._saved) * sum(own.values[0].size for own in fitting.series)
        count = min(len(x), int(np.clip(_BAND_VALUES // each, *_BAND_DRAWS)))
        x = x[np.arange(count) * len(x) // count]
        found = self._predictions(copies_of(run, {START: x}))

        def at(times: np.ndarray) -> Arrays:
            places = np.searchsorted(self._saved, times)
            return {name: level[places] for name, level in fitting.levels(found).items()}

        ends = {
            f"{name}_curve": np.quantile(curves, _ENDS, axis=-1)
            for name, curves in self._curves(at(self._curves.saved)).items()
        }
        levels, dispersion = at(fitting.saved), fitting.box.exact(x)[:, -1]
        for own, series in zip(fitting.observed, fitting.series, strict=True):
            means, arguments = series.means(levels), series.arguments(levels, dispersion)
            noisy = _with_noise(own.noise, means, arguments, rng)[: len(own.values)]
            ends[f"{own.name}_predicted"] = np.quantile(noisy, _ENDS, axis=-1, method="nearest")
        bands = {
            f"{name}_{side}": end
            for name, both in ends.items()
            for side, end in zip(("lower", "upper"), both, strict=True)
        }
        return bands, int(np.sum(found["status"] != Status.OK))


def _with_noise(
    noise: str, mean: np.ndarray, argument: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    if noise in ("normal", "lognormal"):
        error = argument * rng.normal(size=mean.shape)
        return mean + error if noise == "normal" else np.maximum(mean, 0) * np.exp(error)
    if noise == "negative_binomial":
        size = np.broadcast_to(
            np.where(argument > 0, np.minimum(argument, 1e30), np.nan), mean.shape
        )
        mean = mean * rng.gamma(size) / size
    drawn = mean < 1e15  # Beyond that, Poisson's noise is nothing.
    return np.where(drawn, rng.poisson(np.where(drawn, np.maximum(mean, 0), 0)), mean)


def _handing_on(batcher: Batcher, logits: Logits) -> Batcher:
    """A chain that meets a hard solve makes its stretch again by the next method that can.

    Only what no method can solve is counted as a failure.
    """
    stages = []
    for index, stage in enumerate(batcher.stages):
        later = [status for other in batcher.stages[index + 1 :] for status in other.takes]
        fit = cast(FitProblem, stage.kernel.problem)
        sampling = Sampling(fit, logits, np.isin(np.arange(max(Status) + 1), later))
        stages.append(replace(stage, kernel=replace(stage.kernel, problem=sampling)))
    return Batcher(stages)
