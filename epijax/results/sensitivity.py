"""From the store of a sampled sweep, control or fit to global sensitivity indices."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import xarray as xr

from epijax.results import indices
from epijax.engine.design.design import variable_name
from epijax.engine.store.reader import open_store
from epijax.errors import InputError, require_known
from epijax.status import Status
from epijax.results.accuracy import Accuracy, accuracy_of
from epijax.results.contents import is_firing_time, is_fit_detail, spec_of, status_of

MEANINGS = {
    "first": "first-order Sobol index",
    "total": "total Sobol index",
    "prcc": "partial rank correlation",
}
_CONSTANT = 2  # A variable's range, in units of its error, up to which it has no indices.
_DOUBTFUL = 20  # The range up to which they come with a warning.


def sensitivity(
    store: str | os.PathLike[str] | xr.Dataset, variables: Sequence[str] | None = None
) -> xr.Dataset:
    """Sobol indices from a "saltelli" sample, or PRCC from an "lhs" or any other.

    Args:
        store: A finished store's path, or its dataset.
        variables: Which results to explain. By default, all but a fit's draws and curves.

    Returns:
        For each variable V, `V_first` and `V_total`, or `V_prcc`, along `parameter` and V's other
        dimensions; `_lower` and `_upper` (95%) of each; and `V_used`, the number of runs behind
        them. Failed runs are left out, with their whole Saltelli group, and cause a warning; their
        number is the attribute `failed_runs`. Runs in which V is NaN are left out too, with a
        warning. The indices are NaN, with a warning, for a V that is constant but for the solver's
        error, and for an input that is constant or follows from others.
    """
    data = open_store(store)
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
    status = data["status"].values
    if missing := int((status == Status.NOT_RUN).sum()):
        raise InputError(f"{missing:,} runs are not done yet; run the spec again to finish them")
    for name in variables or ():
        if name in data.variables and (name in data.coords or "sample" not in data[name].dims):
            raise InputError(f"{name} is not a result of the runs, so it has no sensitivity")
    known = [str(n) for n, v in data.data_vars.items() if n != "status" and "sample" in v.dims]
    require_known("variable", variables or (), known, owner="store")
    variables = variables or [name for name in known if not is_fit_detail(data, name)]
    failures = [status_of(data, name).values != Status.OK for name in variables]
    remarks = []
    if failed := int(np.any(failures, axis=0).sum()):
        remarks.append(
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
        found = _explain(output, inputs, len(names), accuracy_of(data, name))
        result.update(_as_variables(output, found))
        inseparable |= found.inseparable
        remarks += _on_missing(data, output, data["status"].copy(data=~failure))
        remarks += _on_variation(name, found)
    if inputs is not None:
        remarks += _on_inputs(names, np.ptp(inputs, axis=0) == 0, inseparable)
    for remark in remarks:
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    return result


@dataclass(frozen=True)
class _Indices:
    """The indices of one variable, for each of its cells, such as its times and labels.

    Attributes:
        tables: For each kind of index, by (estimate or lower or upper, *cell, input).
        used: By cell, how many runs they rest on.
        variation: By cell, the range of the values in units of their error; NaN for too few runs.
        inseparable: For each input, whether some cell has indices for the others but not for it.
    """

    tables: dict[str, np.ndarray]
    used: np.ndarray
    variation: np.ndarray
    inseparable: np.ndarray


def _explain(
    output: xr.DataArray, inputs: np.ndarray | None, count: int, accuracy: Accuracy
) -> _Indices:
    """The PRCC on these `inputs`, or without them the Sobol indices of `count` inputs."""
    values = output.transpose(..., "sample").values.astype(float, copy=False)
    shape = values.shape[:-1]
    kinds = ("first", "total") if inputs is None else ("prcc",)
    tables = {kind: np.full((3, *shape, count), np.nan) for kind in kinds}
    used, variation, inseparable = (
        np.zeros(shape, int),
        np.full(shape, np.nan),
        np.zeros(count, bool),
    )
    for cell in np.ndindex(shape):
        rows = values[cell].reshape(-1, count + 2 if inputs is None else 1)
        kept = np.isfinite(rows).all(axis=1)
        rows = rows[kept]
        used[cell] = rows.size
        if len(rows) < count + 4:
            continue
        spread = np.ptp(rows[:, [0, -1]])  # Over the two independent samples of a Saltelli design.
        variation[cell] = spread / accuracy.error(rows) if spread else 0
        if variation[cell] > _CONSTANT:
            found = (
                indices.sobol(rows) if inputs is None else indices.prcc(inputs[kept], rows[:, 0])
            )
            for kind, table in found.items():
                tables[kind][:, *cell] = table
                inseparable |= np.isnan(table[0])
    return _Indices(tables, used, variation, inseparable)


def _as_variables(output: xr.DataArray, found: _Indices) -> dict[str, xr.DataArray]:
    frame = output.isel(sample=0, drop=True)
    dims = (*("of_parameter" if dim == "parameter" else dim for dim in frame.dims), "parameter")
    labels = {new: frame[old].values for new, old in zip(dims, frame.dims, strict=False)}
    return {f"{output.name}_used": xr.DataArray(found.used, labels, dims[:-1])} | {
        f"{output.name}_{kind}{side}": xr.DataArray(
            part, labels, dims, attrs={"long_name": MEANINGS[kind]}
        )
        for kind, table in found.tables.items()
        for side, part in zip(("", "_lower", "_upper"), table, strict=True)
    }


def _on_missing(data: xr.Dataset, output: xr.DataArray, succeeded: xr.DataArray) -> Iterator[str]:
    """A warning if runs that succeeded are left out, since the variable has no value in them.

    A cell that has no value in any run, such as an unused branch, leaves no run out of the others.
    """
    name, finite = str(output.name), xr.apply_ufunc(np.isfinite, output)
    missing = ~finite & succeeded & (finite.any("sample") | ~finite.any())
    if count := int(missing.any([dim for dim in missing.dims if dim not in succeeded.dims]).sum()):
        cause = "the event never fired" if is_firing_time(data, name) else "it has no value"
        yield (
            f"{name}: {cause} in {count:,} of {succeeded.size:,} runs; the indices describe only "
            "the others"
        )


def _on_variation(name: str, found: _Indices) -> Iterator[str]:
    """Warnings on the cells that have no indices, or doubtful ones."""
    variation = found.variation

    def where(cells: np.ndarray) -> str:
        return "" if cells.all() else f" at {cells.sum():,} of its {cells.size:,} places"

    if (too_few := np.isnan(variation) & (found.used > 0)).any():
        yield f"{name}: too few runs are left for indices{where(too_few)}"
    # That a trajectory starts alike in all runs is no news.
    if (constant := variation <= _CONSTANT).all() or (constant & (variation > 0)).any():
        yield (
            f"{name} is the same in all runs{where(constant)}, but for the solver's error, so it "
            "has no indices; if smaller differences matter, lower solver.rtol"
        )
    if (faint := (variation > _CONSTANT) & (variation <= _DOUBTFUL)).any():
        yield (
            f"{name} varies little more than the solver's error{where(faint)}, so its indices may "
            "describe that error; lower solver.rtol to be sure"
        )


def _on_inputs(
    names: Sequence[str], constant: np.ndarray, inseparable: np.ndarray
) -> Iterator[str]:
    """Warnings on the inputs that have no PRCC."""
    if constant.any():
        yield f"no PRCC for what is the same in every run: {', '.join(compress(names, constant))}"
    if (dependent := inseparable & ~constant).any():
        yield (
            f"no PRCC for {', '.join(compress(names, dependent))}, whose effects cannot be told "
            "apart in these runs; sample only inputs that vary by themselves, and compute the "
            "rest in the spec"
        )
