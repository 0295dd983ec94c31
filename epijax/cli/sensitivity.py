"""`epijax sensitivity`."""

import math
import sys
import warnings
from argparse import Namespace

from epijax.cli.exit_codes import RUNS_FAILED, SUCCESS
from epijax.engine.store.reader import open_store
from epijax.errors import about
from epijax.results.contents import is_fit_detail
from epijax.results.export import require_table_format, write_table
from epijax.results.sensitivity import MEANINGS, sensitivity
from epijax.text import columns

_MOST_ROWS = 200


def run(arguments: Namespace) -> int:
    require_table_format(arguments.out)
    data = open_store(arguments.store)
    scalars = [str(name) for name, v in data.data_vars.items() if "time" not in v.dims]
    scalars = [name for name in scalars if name != "status" and not is_fit_detail(data, name)]
    names = arguments.var or scalars or None
    with (
        about(str(arguments.store)),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        result = sensitivity(data, names)
    for name in [str(key).removesuffix("_used") for key in result if str(key).endswith("_used")]:
        kinds = [kind for kind in MEANINGS if f"{name}_{kind}" in result]
        used = result[f"{name}_used"]
        table = result[[f"{name}_{k}{side}" for k in kinds for side in ("", "_lower", "_upper")]]
        frame = table.to_dataframe([*used.dims, "parameter"]).reset_index()
        labels = len(used.dims) + 1
        rows = [[*frame.columns[:labels], *(f"{MEANINGS[kind]} (95%)" for kind in kinds)]]
        for row in frame.head(_MOST_ROWS).itertuples(index=False):
            cells = [v if isinstance(v, str) else f"{v:g}" for v in row[:labels]]
            starts = range(labels, len(row), 3)
            rows.append(cells + [_interval(*row[i : i + 3]) for i in starts])
        print(f"{name}, from at least {int(used.min()):,} of {data.sizes['sample']:,} runs")
        print(columns(rows), "... --out saves every row\n" * (len(frame) > _MOST_ROWS), sep="\n")
    if arguments.out:
        write_table(result, arguments.out)
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)
    return RUNS_FAILED if result.attrs["failed_runs"] else SUCCESS


def _interval(estimate: float, lower: float, upper: float) -> str:
    return "  none" if math.isnan(estimate) else f"{estimate:6.3f} ({lower:.3f} to {upper:.3f})"
