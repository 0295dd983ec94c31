"""`epijax sensitivity`: printing how much each sampled parameter sways the results of a sweep.

The sweep must have a sample, and a *run* is one point of it. `results/sensitivity.py` computes the
indices: Sobol's, or partial rank correlations (PRCC).
"""

import math
import sys
import warnings
from argparse import Namespace

import xarray as xr

from epijax.cli.exit_codes import RUNS_FAILED, SUCCESS
from epijax.engine.store.reader import open_store
from epijax.errors import about
from epijax.results.contents import is_fit_detail
from epijax.results.export import require_table_format, write_table
from epijax.results.sensitivity import INDEX_DESCRIPTIONS, sensitivity
from epijax.text import aligned_columns

_MOST_ROWS = 200  # In one printed table. --out saves them all.


def run(arguments: Namespace) -> int:
    """Print a table of indices for each variable, save them if asked, and return the exit code."""
    require_table_format(arguments.out)
    data = open_store(arguments.store)
    names = arguments.var or _default_variables(data) or None
    with (
        about(str(arguments.store)),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        result = sensitivity(data, names)
    for key in map(str, result):
        if key.endswith("_used"):  # Each variable has one such count of the runs that were used.
            _print_indices(result, key.removesuffix("_used"), data.sizes["sample"])
    if arguments.out:
        write_table(result, arguments.out)
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)
    return RUNS_FAILED if result.attrs["failed_runs"] else SUCCESS


def _default_variables(data: xr.Dataset) -> list[str]:
    """Return the results that do not vary in time, less a fit's draws and curves."""
    timeless = [str(name) for name, values in data.data_vars.items() if "time" not in values.dims]
    return [name for name in timeless if name != "status" and not is_fit_detail(data, name)]


def _print_indices(result: xr.Dataset, name: str, runs: int) -> None:
    """Print the indices of one variable, with a row for each sampled parameter.

    Args:
        result: What `epijax.sensitivity` returned.
        name: The output, such as `I_peak`, whose indices are printed.
        runs: The size of the sample.
    """
    kinds = [kind for kind in INDEX_DESCRIPTIONS if f"{name}_{kind}" in result]
    used = result[f"{name}_used"]
    table = result[[f"{name}_{kind}{end}" for kind in kinds for end in ("", "_lower", "_upper")]]
    frame = table.to_dataframe([*used.dims, "parameter"]).reset_index()
    key_columns = len(used.dims) + 1  # Then come (estimate, lower, upper) for each kind of index.
    rows = [
        [*frame.columns[:key_columns], *(f"{INDEX_DESCRIPTIONS[kind]} (95%)" for kind in kinds)]
    ]
    for row in frame.head(_MOST_ROWS).itertuples(index=False):
        cells = [label if isinstance(label, str) else f"{label:g}" for label in row[:key_columns]]
        cells += [
            _with_interval(*row[start : start + 3]) for start in range(key_columns, len(row), 3)
        ]
        rows.append(cells)
    print(f"{name}, from at least {int(used.min()):,} of {runs:,} runs")
    print(aligned_columns(rows))
    print("... --out saves every row\n" if len(frame) > _MOST_ROWS else "")


def _with_interval(estimate: float, lower: float, upper: float) -> str:
    """Return an index and its confidence interval as one cell of a table."""
    return "  none" if math.isnan(estimate) else f"{estimate:6.3f} ({lower:.3f} to {upper:.3f})"
