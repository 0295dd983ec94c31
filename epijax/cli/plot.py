"""`epijax plot`: drawing a store of results to a file, by way of `epijax.plot`."""

from argparse import Namespace
from pathlib import Path

from epijax.cli.exit_codes import SUCCESS
from epijax.errors import InputError
from epijax.figures.plot import plot
from epijax.results.saving import open_for_replacing

_FORMATS = (".png", ".svg", ".pdf")


def run(arguments: Namespace) -> int:
    """Draw the figure, save it in the format that --out ends in, and return the exit code."""
    out = arguments.out or Path(arguments.store.resolve().stem + ".png")
    if out.suffix.lower() not in _FORMATS:
        raise InputError(f"--out {out}: the name must end in {', '.join(_FORMATS)}")
    figure = plot(
        arguments.store,
        arguments.var,
        kind=arguments.kind,
        x=arguments.x,
        y=arguments.y,
        at=arguments.at,
        log=arguments.log,
    )
    with open_for_replacing(out) as file:
        figure.savefig(file, format=out.suffix[1:].lower())
    print(out)
    return SUCCESS
