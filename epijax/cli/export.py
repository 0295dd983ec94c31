"""`epijax export`: writing a store of results as a tidy table."""

import sys
from argparse import Namespace

from epijax.cli.exit_codes import SUCCESS
from epijax.engine.store.reader import open_store
from epijax.results.export import select_variables, write_table
from epijax.results.slicing import slice_at


def run(arguments: Namespace) -> int:
    """Write the chosen variables to --out or to standard output, and return the exit code."""
    sliced = slice_at(open_store(arguments.store), arguments.at)
    data = select_variables(sliced, arguments.var)
    rows = write_table(data, arguments.out)
    left_out = [str(name) for name in sliced if name not in data]
    if left_out and not arguments.var:
        print(
            f"Left out, for a table of their own by --var: {', '.join(left_out)}", file=sys.stderr
        )
    if arguments.out:
        print(f"{arguments.out}: {rows:,} rows", file=sys.stderr)
    return SUCCESS
