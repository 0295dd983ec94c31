"""Reads a series' noise model from a fit's results, to draw a band of noise around the fit.

A *series* is a fitted column of data. The results, an xarray dataset, keep the estimates and the
*spec*: the tables of the TOML file, in which [observe] describes each series. They do not keep the
noise's *argument*, its `sd` or `size`, which may be an expression such as `sd = "2*sigma"`. So the
argument is evaluated again here. A *run* is the results of one fit, such as that of one scenario.
"""

from typing import Any

import numpy as np
import xarray as xr

from epijax.expressions.expression import Expression
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Strata
from epijax.probability.noise import NOISE_MODELS, Likelihood
from epijax.results.contents import spec_of
from epijax.spec.schema.fit import series_name


def stored_likelihood(data: xr.Dataset, series: str) -> Likelihood | None:
    """Return the noise model with which the series was fitted, or None for least squares."""
    name = _observe_entry(data, series).get("noise") or spec_of(data).get("fit", {}).get("loss")
    noise = NOISE_MODELS.get(name)
    return noise if isinstance(noise, Likelihood) else None


def noise_interval(run: xr.Dataset, series: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the 2.5% and 97.5% quantiles of an observation, at each row of one run's fit.

    Return None for least squares, and if the noise's argument cannot be recovered as one number.
    """
    noise = stored_likelihood(run, series)
    if noise is None:
        return None
    argument = None
    if noise.argument_name:
        argument = _argument_at_estimate(run, series, noise.argument_name)
        if argument is None:
            return None
    fitted = run[f"{series}_fitted"].values
    return noise.quantile(0.025, fitted, argument), noise.quantile(0.975, fitted, argument)


def _observe_entry(data: xr.Dataset, series: str) -> dict[str, Any]:
    """Return the series' table under the spec's [observe], or {} if it has only an expression."""
    for column, entry in spec_of(data).get("observe", {}).items():
        if series_name(column) == series and isinstance(entry, dict):
            return entry
    return {}


def _argument_at_estimate(run: xr.Dataset, series: str, argument_name: str) -> float | None:
    """Return the noise's argument as one number, or None if the results do not determine one.

    An expression is evaluated only if each name in it is a scalar under the spec's [free] or
    [grid], since those values are stored. It must also be safe from change by a schedule or an
    event.
    """
    entry = _observe_entry(run, series)
    if not entry.get("noise"):  # The noise is the spec's `loss`, whose argument was estimated.
        return float(run["dispersion"])
    given = entry.get(argument_name)
    if not isinstance(given, str):
        return given
    expression, spec = Expression.parse(given), spec_of(run)
    stored = [name for name in (*spec.get("free", ()), *spec.get("grid", ())) if name in run]
    is_scheduled = not set(expression.names).isdisjoint(spec.get("schedule", ()))
    reads_single_values = all(name in stored and not run[name].dims for name in expression.names)
    # These functions read across strata, and the results may have been sliced to one stratum.
    reads_across_labels = expression.functions & {"pick", "sum"}
    if "event" in spec or is_scheduled or reads_across_labels or not reads_single_values:
        return None
    formula = Formula.from_expression(expression, Strata(), dict.fromkeys(expression.names, ()))
    with np.errstate(all="ignore"):
        return float(formula.evaluate({name: run[name].values for name in expression.names}, np))
