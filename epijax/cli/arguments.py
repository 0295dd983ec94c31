"""The commands and their flags. `main.py` parses with these, and then imports the command.

A *spec* is the TOML file that describes a job, and a *store* is the zarr folder of its results.
"""

import re
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from epijax.engine.version import installed_version

# The commands that run a spec, each with its line of help.
JOBS = {
    "sweep": "integrate or analyse a model over a grid or a sample",
    "control": "find optimal controls, for one scenario or a grid of them",
    "fit": "fit a model to a case file",
}


class _PrintVersion(Action):
    """`--version`. Unlike argparse's own action, it looks the version up only when asked."""

    def __call__(self, parser: ArgumentParser, *_: object, **__: object) -> None:
        print(f"epijax {installed_version()}")
        parser.exit()


class _AddSlice(Action):
    """`--at DIM=VALUE`, which gathers a dict of values by dimension and refuses a repeat."""

    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, pair: Any, option: str | None = None
    ) -> None:
        dimension, value = pair
        if dimension in namespace.at:
            parser.error(f"--at: {dimension} is given twice; a slice has one value of it")
        namespace.at = {**namespace.at, dimension: value}


def build_parser() -> ArgumentParser:
    """Return the parser of the whole command line, with a subcommand for each command."""
    top = ArgumentParser(
        prog="epijax",
        description="Batch sweeps of compartmental epidemic models.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action=_PrintVersion, nargs=0, help="print the version and exit")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, purpose: str) -> ArgumentParser:
        """Add a subcommand, with `purpose` as its line of help, and return its parser."""
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    for name, purpose in JOBS.items():
        _add_job_arguments(add_command(name, purpose))
    _add_submit_arguments(add_command("submit", "run a spec as a SLURM job array"))

    status = add_command("status", "count a store's finished, failed and missing runs")
    _add_store(status)
    status.add_argument(
        "--verify", action="store_true", help="also read every file and check it for corruption"
    )

    _add_plot_arguments(add_command("plot", "draw what a store holds"))

    export = add_command("export", "write a store's variables as a tidy table")
    _add_selection(export)
    export.add_argument(
        "--out",
        type=Path,
        metavar="TABLE.csv",
        help="a .csv, .tsv or .xlsx file (default: standard output)",
    )

    sensitivity = add_command("sensitivity", "Sobol indices or PRCC from a sampled sweep")
    _add_store(sensitivity)
    _add_variables(sensitivity)
    sensitivity.add_argument("--out", type=Path, metavar="TABLE.csv", help="also save the indices")

    _add_import_arguments(add_command("import", "translate an SBML model into a spec"))

    models = add_command("models", "list the built-in models, or describe one")
    models.add_argument(
        "name", nargs="?", metavar="NAME", help="a built-in model, or file.py:model"
    )
    return top


def _add_plot_arguments(command: ArgumentParser) -> None:
    """Add the arguments of `plot`."""
    _add_selection(command)
    add = command.add_argument
    add("--out", type=Path, metavar="FIG", help=".png, .svg or .pdf (default: RUN.png)")
    add(
        "--kind",
        help="such as lines, map or phase (default: chosen from the variable's dimensions)",
    )
    add("-x", "--x", metavar="DIM", help="the dimension on the horizontal axis")
    add(
        "-y",
        "--y",
        metavar="DIM",
        help="a heat map's vertical dimension, or the dimension whose values each get a line",
    )
    add("--log", action="store_true", help="put the values on a log scale")


def _add_import_arguments(command: ArgumentParser) -> None:
    """Add the arguments of `import`, which translates an SBML file."""
    add = command.add_argument
    add("model", type=Path, metavar="MODEL.xml")
    add("--out", type=Path, metavar="SPEC.toml", help="default: the model's name with .toml")
    add("--overwrite", action="store_true", help="replace the file at --out")


def _add_store(command: ArgumentParser) -> None:
    """Add the path of the store that the command reads."""
    command.add_argument("store", type=Path, metavar="RUN.zarr")


def _add_variables(command: ArgumentParser) -> None:
    """Add --var, which may be repeated or take a list with commas."""
    command.add_argument(
        "--var",
        action="extend",
        type=lambda text: text.split(","),
        default=[],
        metavar="NAME[,NAME]",
        help="the variables to use; may be repeated",
    )


def _add_selection(command: ArgumentParser) -> None:
    """Add the store, and --var and --at, which choose the part of it to show."""
    _add_store(command)
    _add_variables(command)
    command.add_argument(
        "--at",
        action=_AddSlice,
        type=_parse_slice,
        default={},
        metavar="DIM=VALUE",
        help="fix a dimension at this label, or at the nearest stored number or date",
    )


def _parse_slice(text: str) -> tuple[str, str]:
    """Return the dimension and the value in an argument like `beta=0.3`."""
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"expected DIM=VALUE, such as beta=0.3, not {text!r}")
    return name.strip(), value.strip()


def _add_spec_arguments(command: ArgumentParser, dry_run_prints: str) -> None:
    """Add what all commands that run a spec take. `dry_run_prints` completes a line of help."""
    add = command.add_argument
    add("spec", type=Path, metavar="SPEC.toml")
    add("--out", type=Path, metavar="RUN.zarr", help="default: the spec's name with .zarr")
    add(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key of the spec"
    )
    add("--overwrite", action="store_true", help="delete the epijax store at --out first")
    add(
        "--dry-run", action="store_true", help=f"validate and print {dry_run_prints}; write nothing"
    )


def _add_job_arguments(command: ArgumentParser) -> None:
    """Add the arguments of `sweep`, `control` and `fit`."""
    _add_spec_arguments(command, "the number of runs and the size of the results")
    add = command.add_argument
    add(
        "--workers",
        type=_parse_count,
        metavar="N",
        help="threads that compute (default: one for each usable core, or for each GPU)",
    )
    add(
        "--shard",
        type=_parse_shard,
        metavar="K/N",
        help="split the runs into N parts and compute only part K, from 0 to N - 1",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    add("--device", choices=["cpu", "gpu"], help="default: a GPU if JAX has one")
    add("--quiet", action="store_true", help="print only warnings and errors")


def _add_submit_arguments(command: ArgumentParser) -> None:
    """Add a spec's arguments, and what to ask of SLURM."""
    _add_spec_arguments(command, "the batch script")
    add = command.add_argument
    add(
        "--shards",
        type=_parse_count,
        default=16,
        metavar="N",
        help="tasks in the array (default: 16)",
    )
    add("--throttle", type=_parse_count, metavar="N", help="the most tasks that run at once")
    add("--partition", help="the SLURM partition (queue) to run in")
    add("--account", help="the SLURM account to charge")
    add("--time", help="each task's time limit, such as 02:00:00")
    add("--memory", "--mem", help="each task's memory, such as 4G")
    add("--cpus", type=_parse_count, metavar="N", help="each task's cores (default: 1)")
    add("--gpus", metavar="[TYPE:]N", help="each task's GPUs")
    add(
        "--sbatch",
        action="append",
        default=[],
        metavar="OPTION",
        help="pass another option to sbatch, as in --sbatch=--qos=long; may be repeated",
    )


def _parse_count(text: str) -> int:
    """Return an argument as a whole number, which must be at least 1."""
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"expected a whole number from 1, not {text!r}")
    return int(text)


def _parse_shard(text: str) -> tuple[int, int]:
    """Return (K, N) from an argument `K/N`, which means part K of the runs split into N parts."""
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise ArgumentTypeError(f"expected K/N with K from 0 to N - 1, such as 0/4, not {text!r}")
    return int(match[1]), int(match[2])
