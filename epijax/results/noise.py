"""Reads from a fit's store which noise model a series had, and how widely it spreads the data.

The store keeps the spec and the estimates, but not the noise's `sd` or `size` at each row. That
*argument* is worked out again here where it is one number, for the pictures.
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
    """Return the ends of the band around one run's fitted series that holds 95% of observations.

    Return None for least squares, and where the store cannot give the noise's argument.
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
    """Return the table under the spec's [observe] for the series with this name in the store."""
    for column, entry in spec_of(data).get("observe", {}).items():
        if series_name(column) == series and isinstance(entry, dict):
            return entry
    return {}


def _argument_at_estimate(run: xr.Dataset, series: str, argument_name: str) -> float | None:
    """Return the noise's argument, if it is a number or reads only single free or grid values.

    Return None if it may change with time or by label, or reads anything else.
    """
    entry = _observe_entry(run, series)
    if not entry.get("noise"):
        return float(run["dispersion"])
    given = entry.get(argument_name)
    if not isinstance(given, str):
        return given
    expression, spec = Expression.parse(given), spec_of(run)
    stored = [name for name in (*spec.get("free", ()), *spec.get("grid", ())) if name in run]
    is_scheduled = not set(expression.names).isdisjoint(spec.get("schedule", ()))
    reads_single_values = all(name in stored and not run[name].dims for name in expression.names)
    # A run that has been sliced by label no longer has the whole array that these would read.
    reads_across_labels = expression.functions & {"pick", "sum"}
    if "event" in spec or is_scheduled or reads_across_labels or not reads_single_values:
        return None
    formula = Formula.from_expression(expression, Strata(), dict.fromkeys(expression.names, ()))
    with np.errstate(all="ignore"):
        return float(formula.evaluate({name: run[name].values for name in expression.names}, np))
