"""The noise of a fit's series, at the estimates."""

import re
from typing import Any

import numpy as np
import xarray as xr

from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Strata
from epijax.results.contents import spec_of

OF_COUNTS = ("poisson", "negative_binomial")


def noise_of(data: xr.Dataset, series: str) -> str | None:
    """The series' own noise, or else the fit's loss if that is a distribution of counts."""
    loss = spec_of(data).get("fit", {}).get("loss")
    counts = loss if loss in OF_COUNTS else None
    noise: str | None = _observed(data, series).get("noise") or counts
    return noise


def interval(run: xr.Dataset, series: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Where the noise puts 95% of observations; None if the store cannot give its sd or size."""
    from scipy import stats  # It is slow to import.

    noise, mean = noise_of(run, series), run[f"{series}_fitted"].values
    positive = np.maximum(mean, 1e-12)
    if noise == "poisson":
        return stats.poisson.interval(0.95, positive)
    if noise is None or (argument := _sd_or_size(run, series)) is None:
        return None
    if noise == "negative_binomial":
        size = min(argument, 1e9 * np.nanmax(positive, initial=1))  # Beyond, it is Poisson's.
        return stats.nbinom.interval(0.95, size, size / (size + positive))
    error = stats.norm.ppf(0.975) * argument
    if noise == "normal":
        return mean - error, mean + error
    return mean * np.exp(-error), mean * np.exp(error)


def _observed(data: xr.Dataset, series: str) -> dict[str, Any]:
    entry = spec_of(data).get("observe", {}).get(series)
    return entry if isinstance(entry, dict) else {}


def _sd_or_size(run: xr.Dataset, series: str) -> float | None:
    entry = _observed(run, series)
    if not entry.get("noise"):
        return float(run["dispersion"])
    given = entry.get("sd", entry.get("size"))
    if not isinstance(given, str):
        return given
    expression, spec = Expression.parse(given), spec_of(run)
    known = {
        name: run[name] for name in [*spec.get("free", ()), *spec.get("grid", ())] if name in run
    }
    changing = "event" in spec or not set(expression.names).isdisjoint(spec.get("schedule", ()))
    if changing or any(name not in known or known[name].dims for name in expression.names):
        return None
    if re.search(r"\[|\bsum\s*\(", given):  # A slice by label no longer has the whole array.
        return None
    formula = Formula.of(expression, Strata(), dict.fromkeys(expression.names, ()))
    with np.errstate(all="ignore"):
        return float(formula.evaluate({name: known[name].values for name in expression.names}, np))
