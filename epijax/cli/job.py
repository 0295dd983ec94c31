"""`epijax sweep`, `epijax control` and `epijax fit`: running a spec on this machine or on dask.

The *spec* is the user's TOML file. It is checked and turned into a *plan*, which says what to
compute and for which *runs* (sets of parameter values). The runs are computed and stored in groups,
called *chunks*. The engine writes the results to a *store*, which is a zarr folder.
"""

import sys
import time
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from epijax.cli.exit_codes import RUNS_FAILED, SUCCESS
from epijax.engine import launch
from epijax.engine.plan import Plan
from epijax.engine.store import target
from epijax.errors import InputError
from epijax.jobs.planning import plan_for
from epijax.spec.resolve.setup import Setup
from epijax.spec.schema.spec import Spec, job_kind_of
from epijax.status import Report
from epijax.text import format_bytes


def out_path(arguments: Namespace) -> Path:
    """Return the store's path: --out, or else the spec's name with .zarr, in the current folder."""
    return arguments.out or Path(arguments.spec.name).with_suffix(".zarr")


def run(arguments: Namespace) -> int:
    """Run the spec, print a summary and any failures, and return the exit code."""
    started = time.monotonic()
    spec, out = Spec.load(arguments.spec, arguments.set), out_path(arguments)
    kind = job_kind_of(spec)
    if kind != arguments.command:
        needs = {"control": "; control needs [control]", "fit": "; a fit needs [data] and [free]"}
        raise InputError(
            f"{arguments.spec}: this spec is for `epijax {kind}`{needs.get(arguments.command, '')}"
        )
    plan, setup = plan_for(spec)
    print_notes_and_warnings(plan, setup, quiet=arguments.quiet)
    if arguments.dry_run:
        _dry_run(arguments, plan, out)
        return SUCCESS

    if not arguments.scheduler:
        _skip_dask_import()
    _, report = launch.launch(
        plan,
        out,
        overwrite=arguments.overwrite,
        workers=arguments.workers,
        device=arguments.device,
        shard=arguments.shard,
        cluster=arguments.scheduler,
        progress=not arguments.quiet,
    )
    total = report.statuses.total()
    is_complete = total == plan.design.count
    if not arguments.quiet:
        counts = _describe_counts(report, plan, arguments.shard)
        print(f"{out}: {counts}, in {time.monotonic() - started:.1f} s")
        if is_complete:
            print(_summary_of_store(out, plan, kind))
    for warning in report.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if kind == "fit" and is_complete:
        _warn_of_impossible_rows(out)
    if report.failed:
        lines = [f"{report.failed:,} of {total:,} runs failed:", *report.reasons(plan.job.hints)]
        print(*lines, sep="\n  ", file=sys.stderr)
    return RUNS_FAILED if report.failed else SUCCESS


def _dry_run(arguments: Namespace, plan: Plan, out: Path) -> None:
    """Make the checks that a real run would, and print what it would do. Nothing is written."""
    launch.check_launch_options(
        out, arguments.overwrite, arguments.workers, arguments.shard, arguments.scheduler
    )
    plan.devices(None if arguments.scheduler else arguments.device)  # Refuses an absent device.
    print(describe_plan(plan), flush=True)
    if not arguments.scheduler:
        plan.require_memory_for_one_run()
    action = target.decide_action(out.resolve(), plan, overwrite=arguments.overwrite)
    print(f"would {action} {out}")


def _describe_counts(report: Report, plan: Plan, shard: tuple[int, int] | None) -> str:
    """Return a phrase such as "5 of 6 runs ok, 2 already there"."""
    total = report.statuses.total()
    text = f"{total - report.failed:,} of {total:,} runs ok"
    if shard:
        text += f" (shard {shard[0]} of {plan.design.count:,} runs)"
    if report.computed < total:
        text += f", {total - report.computed:,} already there"
    return text


def print_notes_and_warnings(plan: Plan, setup: Setup, *, quiet: bool = False) -> None:
    """Print on stderr the plan's warnings, and unless `quiet` the notes on how files were read.

    `setup` is the spec resolved against its model, with the data files that it read.
    """
    if not quiet:
        for note in setup.files.notes:
            print(note, file=sys.stderr)
    for warning in plan.warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _warn_of_impossible_rows(out: Path) -> None:
    """Warn of rows of data that are impossible under the fitted model in the store at `out`."""
    from epijax.engine.store.reader import open_store  # Both late, since they load xarray.
    from epijax.results.impossible import warnings_of_impossible_rows

    for warning in warnings_of_impossible_rows(open_store(out)):
        print(f"warning: {warning}", file=sys.stderr)


def _skip_dask_import() -> None:
    """Keep xarray from importing dask, which would take a fifth of a small sweep's time.

    Some versions of xarray import `dask.array` at their first use, to compare types with it. They
    try only once, so dask is hidden for that first use. No dask arrays arise in these commands.
    """
    import xarray as xr

    if "dask" not in sys.modules:
        sys.modules["dask"] = None  # type: ignore[assignment]
        with suppress(ImportError):
            xr.Dataset(coords={"x": [0.0]})
        del sys.modules["dask"]


def _summary_of_store(out: Path, plan: Plan, kind: str) -> str:
    """Return the table to print for a finished store: a fit's estimates, or else its variables."""
    from epijax.engine.store.reader import open_store  # All late, since they load xarray.

    if kind == "fit":
        from epijax.cli.estimates import fit_report

        return fit_report(open_store(out))
    from epijax.cli.overview import overview_table

    data = open_store(out)
    return overview_table(data[[name for name in plan.job.variables if name in data]])


def describe_plan(plan: Plan) -> str:
    """Return what --dry-run prints: the plan's runs, chunks, bytes, files and variables."""
    sizes = " x ".join(f"{name} {size:,}" for name, size in plan.design.sizes.items())
    notes = [c.attrs["comment"] for c in plan.coordinates.values() if "comment" in c.attrs]
    return "\n".join(
        [
            *notes,
            f"runs       {plan.design.count:,}" + (f" ({sizes})" if sizes else ""),
            f"chunks     {len(plan.chunks):,} of up to {plan.chunks.runs(0):,} runs",
            f"bytes      {plan.nbytes:,} ({format_bytes(plan.nbytes)}) before compression",
            f"files      {plan.files:,}",
            f"variables  {', '.join(plan.results)}",
        ]
    )
