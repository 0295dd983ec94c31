"""The commands and their flags."""

import re
from argparse import Action, ArgumentParser, ArgumentTypeError
from pathlib import Path

from epijax.engine.version import installed_version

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


def parser() -> ArgumentParser:
    top = ArgumentParser(
        prog="epijax",
        description="Batch sweeps of compartmental epidemic models.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action=_PrintVersion, nargs=0, help="print the version and exit")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    for name, purpose in JOBS.items():
        _job(command(name, purpose))
    _submit(command("submit", "run a spec as a SLURM job array"))
    _store(status := command("status", "count a store's finished, failed and missing runs"))
    status.add_argument("--verify", action="store_true", help="also read everything, for damage")
    _view(plot := command("plot", "draw what a store holds"))
    plot.add_argument(
        "--out", type=Path, metavar="FIG", help=".png, .svg or .pdf (default: RUN.png)"
    )
    plot.add_argument("--kind", help="such as lines, map or phase (default: what suits)")
    plot.add_argument("-x", "--x", metavar="DIM", help="the horizontal axis")
    plot.add_argument("-y", "--y", metavar="DIM", help="the vertical axis, or one line for each")
    plot.add_argument("--log", action="store_true", help="put the values on a log scale")
    _view(export := command("export", "write a store's variables as a tidy table"))
    export.add_argument(
        "--out", type=Path, metavar="TABLE.csv", help="or .tsv or .xlsx; default: standard output"
    )
    _store(indices := command("sensitivity", "Sobol indices or PRCC from a sampled sweep"))
    _variables(indices)
    indices.add_argument("--out", type=Path, metavar="TABLE.csv", help="also save the indices")
    _import(command("import", "translate an SBML model into a spec"))
    command("models", "list the built-in models, or describe one").add_argument(
        "name", nargs="?", metavar="NAME", help="a built-in model, or file.py:model"
    )
    return top


def _import(command: ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, metavar="MODEL.xml")
    add("--out", type=Path, metavar="SPEC.toml", help="default: the model's name with .toml")
    add("--overwrite", action="store_true", help="replace the file at --out")


def _store(command: ArgumentParser) -> None:
    command.add_argument("store", type=Path, metavar="RUN.zarr")


def _variables(command: ArgumentParser) -> None:
    command.add_argument(
        "--var",
        action="extend",
        type=lambda text: text.split(","),
        default=[],
        metavar="NAME[,NAME]",
        help="which variables",
    )


def _view(command: ArgumentParser) -> None:
    _store(command)
    _variables(command)
    command.add_argument(
        "--at",
        action="append",
        type=_place,
        default=[],
        metavar="DIM=VALUE",
        help="take the slice nearest this value",
    )


def _place(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"expected DIM=VALUE, such as beta=0.3, not {text!r}")
    return name.strip(), value.strip()


def _spec(command: ArgumentParser, dry_run: str) -> None:
    add = command.add_argument
    add("spec", type=Path, metavar="SPEC.toml")
    add("--out", type=Path, metavar="RUN.zarr", help="default: the spec's name with .zarr")
    add(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key of the spec"
    )
    add("--overwrite", action="store_true", help="delete the epijax store at --out first")
    add("--dry-run", action="store_true", help=f"validate and print {dry_run}; write nothing")


def _job(command: ArgumentParser) -> None:
    _spec(command, "the runs, chunks, bytes and files")
    add = command.add_argument
    add("--workers", type=_count, metavar="N", help="default: the cores this process may use")
    add("--shard", type=_shard, metavar="K/N", help="do share K (from 0) of N")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    add("--device", choices=["cpu", "gpu"], help="default: a GPU if JAX has one")
    add("--quiet", action="store_true", help="print only warnings and errors")


def _submit(command: ArgumentParser) -> None:
    _spec(command, "the batch script")
    add = command.add_argument
    add("--shards", type=_count, default=16, metavar="N", help="tasks in the array (default: 16)")
    add("--throttle", type=_count, metavar="N", help="the most tasks that run at once")
    add("--partition")
    add("--account")
    add("--time", help="each task's time limit, such as 02:00:00")
    add("--memory", "--mem", help="each task's memory, such as 4G")
    add("--cpus", type=_count, metavar="N", help="each task's cores (default: 1)")
    add("--gpus", metavar="[TYPE:]N", help="each task's GPUs")
    add("--sbatch", action="append", default=[], metavar="OPTION", help="as in --sbatch=--qos=long")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"expected a whole number from 1, not {text!r}")
    return int(text)


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise ArgumentTypeError(f"expected K/N with K from 0 to N - 1, such as 0/4, not {text!r}")
    return int(match[1]), int(match[2])
