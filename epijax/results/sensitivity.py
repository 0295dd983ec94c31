"""`epijax.sensitivity`: Sobol indices or partial rank correlations (PRCC) from stored results.

The results are an xarray dataset. It keeps the *spec*, the tables of the TOML file that produced
it. The spec's [sample] draws values of some *inputs*, such as beta, and each draw is a *run* along
the dimension `sample`. A *cell* is one position along a variable's other dimensions, such as one
time of a trajectory. Each cell gets indices of its own.

This file picks out the inputs and the variables, and warns where the runs cannot support an index.
The estimators are in `indices.py`.
"""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import xarray as xr

from epijax.engine.design.design import variable_name
from epijax.engine.store.reader import open_store
from epijax.errors import InputError, require_known
from epijax.results import indices
from epijax.results.accuracy import Accuracy, accuracy_of
from epijax.results.contents import is_firing_time, is_fit_detail, spec_of, status_of
from epijax.status import Status

INDEX_DESCRIPTIONS = {
    "first": "first-order Sobol index",
    "total": "total Sobol index",
    "prcc": "partial rank correlation",
}
# Thresholds on a cell's range over the runs, as a multiple of its numerical error.
_CONSTANT_RANGE = 2  # Up to this, the cell counts as constant and has no indices.
_DOUBTFUL_RANGE = 20  # Up to this, its indices come with a warning.


def sensitivity(
    store: str | os.PathLike[str] | xr.Dataset, variables: Sequence[str] | None = None
) -> xr.Dataset:
    """Return Sobol indices from a "saltelli" sample, or PRCC from an "lhs" or any other.

    Args:
        store: A finished store's path, or its dataset.
        variables: Which results to explain. By default, all but a fit's draws and curves.

    Returns:
        For each variable V, the indices `V_first` and `V_total`, or `V_prcc`. They lie along V's
        dimensions, less `sample`, and along `parameter`, which lists the sampled inputs. Each index
        has a 95% interval, as in `V_prcc_lower` and `V_prcc_upper`. `V_used` counts the runs that
        were used. Failed runs are left out, with their whole Saltelli group, and cause a warning;
        the attribute `failed_runs` counts them. Runs in which V is NaN are left out too, with a
        warning. The indices are NaN, with a warning, for a V that is constant but for the solver's
        error, and for an input that is constant or is determined by other inputs.
    """
    data = open_store(store)
    names, group = _sampled_inputs(data)
    status = data["status"].values
    if missing := int((status == Status.NOT_RUN).sum()):
        raise InputError(f"{missing:,} runs are not done yet; run the spec again to finish them")
    variables = _variables_to_explain(data, variables or ())
    failures = [status_of(data, name).values != Status.OK for name in variables]
    messages = []
    if failed := int(np.any(failures, axis=0).sum()):
        messages.append(
            f"{failed:,} of {status.size:,} runs failed and are left out; the indices describe "
            "only the part of the ranges where runs succeed"
        )
    inputs = np.column_stack([data[name].values for name in names]) if group == 1 else None
    if inputs is not None and not np.isfinite(inputs).all():
        raise InputError("sensitivity needs one number for each sampled input in each run")
    result = xr.Dataset(
        coords={"parameter": np.array(names, object)}, attrs={"failed_runs": failed}
    )
    inseparable = np.zeros(len(names), bool)
    for name, failure in zip(variables, failures, strict=True):
        output = data[name].compute()
        found = _compute_indices(output, inputs, len(names), accuracy_of(data, name))
        result.update(_as_variables(output, found))
        inseparable |= found.inseparable
        messages += _warnings_of_missing_values(data, output, data["status"].copy(data=~failure))
        messages += _warnings_of_variation(name, found)
    if inputs is not None:
        messages += _warnings_of_inputs(names, np.ptp(inputs, axis=0) == 0, inseparable)
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def _sampled_inputs(data: xr.Dataset) -> tuple[list[str], int]:
    """Return the names of the sampled inputs, and the number of runs in a group of the sample.

    A Saltelli design of d inputs has groups of d + 2 runs. In any other, each run stands alone.

    Raises:
        InputError: The spec has no [sample], `data` is only a slice of it, or it is too small.
    """
    sample = spec_of(data).get("sample")
    if sample is None:
        raise InputError('sensitivity needs a spec with a [sample], by "saltelli" or "lhs"')
    sampled = [str(name) for name, c in data.coords.items() if c.dims == ("sample",)]
    names = [variable_name(key) for key in sample.get("ranges") or sampled]
    group = len(names) + 2 if sample.get("method") == "saltelli" else 1
    size = sample["n"] if sample.get("ranges") else data.sizes.get("sample", 0)
    if data.sizes.get("sample") != size * group:
        raise InputError("sensitivity needs the whole of the dimension `sample`")
    if size < len(names) + 4:
        raise InputError(f"sample.n = {size} is too small to tell {len(names)} inputs apart")
    return names, group


def _variables_to_explain(data: xr.Dataset, requested: Sequence[str]) -> Sequence[str]:
    """Return the `requested` names once checked, or all results but a fit's draws and curves."""
    for name in requested:
        if name in data.variables and (name in data.coords or "sample" not in data[name].dims):
            raise InputError(f"{name} is not a result of the runs, so it has no sensitivity")
    known = [str(n) for n, v in data.data_vars.items() if n != "status" and "sample" in v.dims]
    require_known("variable", requested, known, owner="store")
    return requested or [name for name in known if not is_fit_detail(data, name)]


@dataclass(frozen=True)
class _Indices:
    """The sensitivity indices of one variable, in each of its cells.

    Attributes:
        tables: For each kind of index, an array by (estimate or lower or upper, *cell, input).
        used: By cell, how many runs the indices rest on.
        variation: By cell, the range of the values in units of their error; NaN for too few runs.
        inseparable: For each input, whether its index is NaN in some cell that has indices. In PRCC
            that happens to an input that is constant or determined by the other inputs.
    """

    tables: dict[str, np.ndarray]
    used: np.ndarray
    variation: np.ndarray
    inseparable: np.ndarray


def _compute_indices(
    output: xr.DataArray, inputs: np.ndarray | None, input_count: int, accuracy: Accuracy
) -> _Indices:
    """Return the indices of `output` in each of its cells, from the runs in which it is finite.

    A cell gets NaN if too few runs are left, or if it varies by little more than its `accuracy`.

    Args:
        inputs: The sampled values by (run, input), for PRCC. If None, `output` comes from a
            Saltelli design, and gets Sobol indices.
    """
    values = output.transpose(..., "sample").values.astype(float, copy=False)
    shape = values.shape[:-1]
    kinds = ("first", "total") if inputs is None else ("prcc",)
    tables = {kind: np.full((3, *shape, input_count), np.nan) for kind in kinds}
    used, variation = np.zeros(shape, int), np.full(shape, np.nan)
    inseparable = np.zeros(input_count, bool)
    for cell in np.ndindex(shape):
        groups = values[cell].reshape(-1, input_count + 2 if inputs is None else 1)
        kept = np.isfinite(groups).all(axis=1)
        groups = groups[kept]
        used[cell] = groups.size
        if len(groups) < input_count + 4:
            continue
        # In a Saltelli group, the first and last runs are the two independent samples.
        spread = np.ptp(groups[:, [0, -1]])
        variation[cell] = spread / accuracy.error(groups) if spread else 0
        if variation[cell] > _CONSTANT_RANGE:
            found = (
                indices.sobol(groups)
                if inputs is None
                else indices.prcc(inputs[kept], groups[:, 0])
            )
            for kind, table in found.items():
                tables[kind][:, *cell] = table
                inseparable |= np.isnan(table[0])
    return _Indices(tables, used, variation, inseparable)


def _as_variables(output: xr.DataArray, found: _Indices) -> dict[str, xr.DataArray]:
    """Return the indices of `output` as the named variables that `sensitivity` returns.

    They lie along `parameter`. If `output` has a dimension of that name already, as elasticities
    do, that one becomes `of_parameter`.
    """
    frame = output.isel(sample=0, drop=True)
    dims = (*("of_parameter" if dim == "parameter" else dim for dim in frame.dims), "parameter")
    labels = {new: frame[old].values for new, old in zip(dims, frame.dims, strict=False)}
    variables = {f"{output.name}_used": xr.DataArray(found.used, labels, dims[:-1])}
    for kind, table in found.tables.items():
        for side, part in zip(("", "_lower", "_upper"), table, strict=True):
            attrs = {"long_name": INDEX_DESCRIPTIONS[kind]}
            variables[f"{output.name}_{kind}{side}"] = xr.DataArray(part, labels, dims, attrs=attrs)
    return variables


def _warnings_of_missing_values(
    data: xr.Dataset, output: xr.DataArray, succeeded: xr.DataArray
) -> Iterator[str]:
    """Yield a warning if runs that succeeded are left out for lack of a value of `output`.

    A cell that has no value in any run, such as the slot for a second equilibrium, is ignored
    unless all cells are like that.
    """
    name, finite = str(output.name), xr.apply_ufunc(np.isfinite, output)
    missing = ~finite & succeeded & (finite.any("sample") | ~finite.any())
    if count := int(missing.any([dim for dim in missing.dims if dim not in succeeded.dims]).sum()):
        cause = "the event never fired" if is_firing_time(data, name) else "it has no value"
        yield (
            f"{name}: {cause} in {count:,} of {succeeded.size:,} runs; the indices describe only "
            "the others"
        )


def _warnings_of_variation(name: str, found: _Indices) -> Iterator[str]:
    """Yield warnings of the cells that have too few runs, or vary too little, for sound indices."""
    variation = found.variation

    def where(cells: np.ndarray) -> str:
        """Return a phrase that counts the marked cells, or nothing if all are marked."""
        return "" if cells.all() else f" at {cells.sum():,} of its {cells.size:,} places"

    if (too_few := np.isnan(variation) & (found.used > 0)).any():
        yield f"{name}: too few runs are left for indices{where(too_few)}"
    # A few cells that are exactly constant, such as a trajectory's start, need no warning.
    if (constant := variation <= _CONSTANT_RANGE).all() or (constant & (variation > 0)).any():
        yield (
            f"{name} is the same in all runs{where(constant)}, but for the solver's error, so it "
            "has no indices; if smaller differences matter, lower solver.rtol"
        )
    if (faint := (variation > _CONSTANT_RANGE) & (variation <= _DOUBTFUL_RANGE)).any():
        yield (
            f"{name} varies little more than the solver's error{where(faint)}, so its indices may "
            "describe that error; lower solver.rtol to be sure"
        )


def _warnings_of_inputs(
    names: Sequence[str], constant: np.ndarray, inseparable: np.ndarray
) -> Iterator[str]:
    """Yield warnings of inputs with no PRCC. `constant` and `inseparable` flag the `names`."""
    if constant.any():
        yield f"no PRCC for what is the same in every run: {', '.join(compress(names, constant))}"
    if (dependent := inseparable & ~constant).any():
        yield (
            f"no PRCC for {', '.join(compress(names, dependent))}, whose effects cannot be told "
            "apart in these runs; sample only inputs that vary by themselves, and compute the "
            "rest in the spec"
        )
