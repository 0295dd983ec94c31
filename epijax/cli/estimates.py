"""The report that `epijax fit` prints at the end, written from the store.

The *spec* is the user's description of the job, and the *store* is the dataset of its results. The
store holds one *run*, with a fit of its own, for each combination of the spec's [grid], [sample]
and [scenarios]. A *key* is a name as the spec writes it, such as `initial.I`; its variable in the
store is `variable_name(key)`.

A *free value* is one that the fit estimates, and a *summary* is an output such as `I_peak`. Either
may have one number for each *label* of a stratum, such as each age group. A *series* is one column
of the data. A *start* is one starting point of the optimiser.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import xarray as xr

from epijax.engine.design.design import variable_name
from epijax.jobs.fit.estimate.uncertainty import Caveat
from epijax.results.contents import is_firing_time, label_dimensions, spec_of
from epijax.results.noise import stored_likelihood
from epijax.status import KEEP_RESULTS, Status
from epijax.text import aligned_columns

_MOST_RUNS = 12  # The report shows only this many runs.
_MOST_LABELS = 50  # A summary with more values than this is not listed.
_OVERDISPERSED = 2  # The mean squared residual, in variances, above which a warning is given.
_CAVEAT_WORDS = {
    Caveat.NONE: "",
    Caveat.INTERVAL_REACHES_A_BOUND: "the interval is cut off by a bound",
    Caveat.AT_LOWER_BOUND: "on its lower bound: widen the bounds, or fix it",
    Caveat.AT_UPPER_BOUND: "on its upper bound: widen the bounds, or fix it",
    Caveat.NOT_IDENTIFIED: "the data cannot identify it: other values fit as well",
    Caveat.PROFILE_CUT_SHORT: "the interval is cut off by failed solves or fits: it may be wider",
}
_SAMPLER_FAULTS = {
    "divergences": "transitions of the sampler diverged, so the draws may miss a part of the "
    "posterior",
    "failed_solves": "solves failed while sampling, so the draws leave out where the model fails",
}


def fit_report(data: xr.Dataset) -> str:
    """Return the report: how the data file was read, and a section for each run shown."""
    status = data["status"]
    sections = [data["time"].attrs["comment"].replace("\n", "\n  ")]
    for index in islice(np.ndindex(status.shape), _MOST_RUNS):
        run = data.isel(dict(zip(status.dims, index, strict=True)))
        lines = _success_lines(run) if int(run["status"]) in KEEP_RESULTS else _failure_lines(run)
        sections.append("\n".join([_run_heading(run), *lines, *_sampler_fault_lines(run)]).strip())
    if status.size > _MOST_RUNS:
        sections.append(f"... and {status.size - _MOST_RUNS:,} more fits in the store")
    return "\n\n".join(sections)


def _run_heading(run: xr.Dataset) -> str:
    """Return the coordinates that tell this run from the others, or nothing if it is alone."""
    return ", ".join(
        f"{name} = {value.item():g}" if value.dtype.kind in "fiu" else f"{name} = {value.item()}"
        for name, value in run["status"].coords.items()
    )


def _success_lines(run: xr.Dataset) -> list[str]:
    """Return the table of estimates, the loss, and advice if the fit looks doubtful."""
    loss, agreeing = run["loss"], int(run["starts_agreeing"])
    aic = "" if np.isnan(run["aic"]) else f", AIC {float(run['aic']):.6g}"
    lines = [
        _estimate_table(run),
        f"{loss.attrs['long_name']} {float(loss):.7g}{aic}; starts that reached it: {agreeing}",
    ]
    if agreeing == 1:
        lines.append(
            "Only one start found this fit, so there may be a better one; raise fit.starts."
        )
    return lines + _overdispersion_lines(run)


def _overdispersion_lines(run: xr.Dataset) -> list[str]:
    """Return a warning if the data scatter far more than their noise model allows.

    This concerns a noise model whose variance is fixed by its mean, such as Poisson. The measure is
    the mean squared standardised residual over all series with that noise, which should be about 1.
    """
    names = [str(name).removesuffix("_observed") for name in run if str(name).endswith("_observed")]
    noises = {name: stored_likelihood(run, name) for name in names}
    lines = []
    for noise in dict.fromkeys(noises.values()):
        if noise is None or noise.wider_alternative is None:
            continue
        residuals = [
            noise.residual(run[f"{name}_observed"].values, run[f"{name}_fitted"].values, None)
            for name in names
            if noises[name] == noise
        ]
        ratio = np.nanmean(np.concatenate(residuals, axis=None) ** 2)
        if ratio > _OVERDISPERSED:
            key = "loss" if spec_of(run).get("fit", {}).get("loss") == noise.name else "noise"
            lines.append(
                f"The data vary {ratio:.3g} times as much as {noise.name.capitalize()} counts, so "
                f'the intervals are too narrow; use {key} = "{noise.wider_alternative}".'
            )
    return lines


def _failure_lines(run: xr.Dataset) -> list[str]:
    """Return the status of a failed fit, with the chains' diagnostics if it got as far as those."""
    rows = []
    for key in [*spec_of(run)["free"], "dispersion"]:
        name = variable_name(key)
        for title, at_label in _each_label(run, key) if f"{name}_rhat" in run else ():
            cells = _diagnostic_cells(at_label, name)
            if any(cells):
                rows.append((title, *cells))
    table = [aligned_columns([("name", "R-hat", "ESS"), *rows])] if rows else []
    return [f"failed: {Status(int(run['status'])).name.lower()}", *table]


def _estimate_table(run: xr.Dataset) -> str:
    """Return a table with a row for each label of each free value, dispersion and summary.

    A summary that has dimensions other than strata is left out.
    """
    spec = spec_of(run)
    has_draws = bool(spec.get("fit", {}).get("draws"))
    diagnostics = ("R-hat", "ESS") if has_draws else ()
    interval = "95% credible interval" if has_draws else "95% interval"
    rows = [("name", "estimate", interval, *diagnostics, "")]
    for key in [*spec["free"], "dispersion", *spec.get("output", {}).get("summaries", ())]:
        name, is_free = variable_name(key), key in spec["free"]
        if name not in run or run[name].ndim > len(label_dimensions(run[name])):
            continue
        if run[name].size > _MOST_LABELS and not is_free:
            blanks = [""] * (2 + len(diagnostics))
            rows.append((key, *blanks, f"{run[name].size:,} values in the store"))
            continue
        word_for_nan = "never" if is_firing_time(run, name) else "undefined"
        for title, at_label in _each_label(run, key):
            value = float(at_label[name])
            cells = [title, word_for_nan if np.isnan(value) else f"{value:.6g}"]
            cells.append(_interval_cell(at_label, name))
            cells += _diagnostic_cells(at_label, name) if has_draws else ()
            cells.append(_CAVEAT_WORDS[Caveat(int(at_label[f"{name}_caveat"]))] if is_free else "")
            rows.append(tuple(cells))
    return aligned_columns(rows)


def _each_label(run: xr.Dataset, key: str) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield a title such as `beta[adults]` for each label of the key, and the run sliced there."""
    variable = run[variable_name(key)]
    for index in np.ndindex(variable.shape):
        at_label = run.isel(dict(zip(variable.dims, index, strict=True)))
        labels = ", ".join(str(at_label[dim].item()) for dim in variable.dims)
        yield f"{key}[{labels}]" if labels else key, at_label


def _interval_cell(at_label: xr.Dataset, name: str) -> str:
    """Return a 95% interval as text: a free value's stored one, or else that of any draws."""
    if f"{name}_caveat" in at_label:
        lower, upper = float(at_label[f"{name}_lower"]), float(at_label[f"{name}_upper"])
        return "none" if np.isnan(lower) else f"{lower:.6g} to {upper:.6g}"
    draws = at_label.get(f"{name}_draws")
    if draws is None or draws.isnull().all():
        return ""
    lower, upper = np.nanquantile(draws, [0.025, 0.975])
    known = int(draws.count())
    among = (
        f", in the {known:,} draws of {draws.size:,} that have one" if known < draws.size else ""
    )
    return f"{lower:.6g} to {upper:.6g}{among}"


def _diagnostic_cells(at_label: xr.Dataset, name: str) -> tuple[str, str]:
    """Return the R-hat and the effective sample size as text, each empty if there is none."""
    r_hat, size = (float(at_label.get(f"{name}_{kind}", np.nan)) for kind in ("rhat", "ess"))
    return "" if np.isnan(r_hat) else f"{r_hat:.3f}", "" if np.isnan(size) else f"{size:,.0f}"


def _sampler_fault_lines(run: xr.Dataset) -> list[str]:
    """Return lines that count the sampler's divergences and failed solves, where there were any."""
    if "draw" not in run.dims:
        return []
    return [
        f"{float(run[name]):,.0f} {consequence}."
        for name, consequence in _SAMPLER_FAULTS.items()
        if name in run and float(run[name]) > 0
    ]
