"""What the fit command prints at the end."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from epijax.engine.design.design import variable_name
from epijax.jobs.fit.estimate.uncertainty import Caveat
from epijax.results.contents import is_firing_time, labelled, spec_of
from epijax.results.noise import noise_of
from epijax.status import KEEP_RESULTS, Status
from epijax.text import columns

_MOST_SHOWN = 12
_MOST_LABELS = 50
_OVERDISPERSED = 2
_WORDS = {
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


def estimates(data: xr.Dataset) -> str:
    status = data["status"]
    parts = [data["time"].attrs["comment"].replace("\n", "\n  ")]
    for index, _ in zip(np.ndindex(status.shape), range(_MOST_SHOWN), strict=False):
        run = data.isel(dict(zip(status.dims, index, strict=True)))
        label = ", ".join(
            f"{name} = {c.item():g}" if c.dtype.kind in "fiu" else f"{name} = {c.item()}"
            for name, c in run["status"].coords.items()
        )
        lines = _report(run) if int(run["status"]) in KEEP_RESULTS else _failure(run)
        parts.append("\n".join([label, *lines, *_sampler_faults(run)]).strip())
    if status.size > _MOST_SHOWN:
        parts.append(f"... and {status.size - _MOST_SHOWN:,} more fits in the store")
    return "\n\n".join(parts)


def _report(run: xr.Dataset) -> list[str]:
    loss, agreeing = run["loss"], int(run["starts_agreeing"])
    aic = "" if np.isnan(run["aic"]) else f", AIC {float(run['aic']):.6g}"
    lines = [
        _table(run),
        f"{loss.attrs['long_name']} {float(loss):.7g}{aic}; starts that reached it: {agreeing}",
    ]
    if agreeing == 1:
        lines.append(
            "Only one start found this fit, so there may be a better one; raise fit.starts."
        )
    series = [
        str(name).removesuffix("_observed") for name in run if str(name).endswith("_observed")
    ]
    counts = [name for name in series if noise_of(run, name) == "poisson"]
    if counts and (ratio := _scatter(run, counts)) > _OVERDISPERSED:
        key = "loss" if spec_of(run).get("fit", {}).get("loss") == "poisson" else "noise"
        lines.append(
            f"The data vary {ratio:.3g} times as much as Poisson counts, so the intervals are too "
            f'narrow; use {key} = "negative_binomial".'
        )
    return lines


def _failure(run: xr.Dataset) -> list[str]:
    """Why a fit failed, with the chains' diagnostics if it got as far as sampling."""
    keys = [*spec_of(run)["free"], "dispersion"]
    rows = [
        (title, *cells)
        for key in keys
        if f"{variable_name(key)}_rhat" in run
        for title, one in _by_label(run, key)
        if any(cells := _diagnostics(one, variable_name(key)))
    ]
    table = [columns([("name", "R-hat", "ESS"), *rows])] if rows else []
    return [f"failed: {Status(int(run['status'])).name.lower()}", *table]


def _table(run: xr.Dataset) -> str:
    spec = spec_of(run)
    drawn = bool(spec.get("fit", {}).get("draws"))
    interval = "95% credible interval" if drawn else "95% interval"
    rows = [("name", "estimate", interval, *("R-hat", "ESS") * drawn, "")]
    for key in [*spec["free"], "dispersion", *spec.get("output", {}).get("summaries", ())]:
        if (name := variable_name(key)) not in run or run[name].ndim > len(labelled(run[name])):
            continue
        if run[name].size > _MOST_LABELS and key not in spec["free"]:
            rows.append((key, "", *("", "") * drawn, "", f"{run[name].size:,} values in the store"))
            continue
        for title, one in _by_label(run, key):
            value, blank = float(one[name]), "never" if is_firing_time(run, name) else "undefined"
            caveat = _WORDS[Caveat(int(one[f"{name}_caveat"]))] if key in spec["free"] else ""
            cells = blank if np.isnan(value) else f"{value:.6g}", _interval(one, name)
            rows.append((title, *cells, *_diagnostics(one, name) * drawn, caveat))
    return columns(rows)


def _by_label(run: xr.Dataset, key: str) -> Iterator[tuple[str, xr.Dataset]]:
    """The run at each label of this value, with a name for it."""
    variable = run[variable_name(key)]
    for index in np.ndindex(variable.shape):
        one = run.isel(dict(zip(variable.dims, index, strict=True)))
        labels = ", ".join(str(one[dim].item()) for dim in variable.dims)
        yield f"{key}[{labels}]" if labels else key, one


def _interval(one: xr.Dataset, name: str) -> str:
    if f"{name}_caveat" in one:
        lower, upper = float(one[f"{name}_lower"]), float(one[f"{name}_upper"])
        return "none" if np.isnan(lower) else f"{lower:.6g} to {upper:.6g}"
    if f"{name}_draws" not in one or not (known := one[f"{name}_draws"].notnull().values).any():
        return ""
    lower, upper = np.nanquantile(one[f"{name}_draws"], [0.025, 0.975])
    share = "" if known.all() else f", in the {known.sum():,} draws of {known.size:,} that have one"
    return f"{lower:.6g} to {upper:.6g}{share}"


def _diagnostics(one: xr.Dataset, name: str) -> tuple[str, str]:
    rhat, size = (float(one.get(f"{name}_{kind}", np.nan)) for kind in ("rhat", "ess"))
    return "" if np.isnan(rhat) else f"{rhat:.3f}", "" if np.isnan(size) else f"{size:,.0f}"


def _sampler_faults(run: xr.Dataset) -> list[str]:
    counts = {
        name: float(run[name]) for name in _SAMPLER_FAULTS if name in run and "draw" in run.dims
    }
    return [f"{count:,.0f} {_SAMPLER_FAULTS[name]}." for name, count in counts.items() if count > 0]


def _scatter(run: xr.Dataset, names: list[str]) -> float:
    """The mean squared Pearson residual."""
    observed, fitted = (
        np.concatenate([run[f"{n}_{side}"].values.ravel() for n in names])
        for side in ("observed", "fitted")
    )
    return float(np.nanmean((observed - fitted) ** 2 / np.maximum(fitted, 1)))
