"""`epijax export`."""

import sys
from argparse import Namespace

from epijax.cli.exit_codes import SUCCESS
from epijax.engine.reader import open_store
from epijax.study.export import choose, write_csv
from epijax.study.slicing import take


def run(arguments: Namespace) -> int:
    data = choose(take(open_store(arguments.store), dict(arguments.at)), arguments.var)
    rows = write_csv(data, arguments.out)
    if arguments.out:
        print(f"{arguments.out}: {rows:,} rows", file=sys.stderr)
    return SUCCESS
