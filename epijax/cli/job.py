"""`epijax sweep`, `epijax control` and `epijax fit`."""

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
from epijax.spec.schema.spec import Spec, verb_of
from epijax.text import in_bytes


def out_path(arguments: Namespace) -> Path:
    return arguments.out or Path(arguments.spec.name).with_suffix(".zarr")


def run(arguments: Namespace) -> int:
    started = time.monotonic()
    spec, out = Spec.load(arguments.spec, arguments.set), out_path(arguments)
    if (verb := verb_of(spec)) != arguments.command:
        needs = {"control": "; control needs [control]", "fit": "; a fit needs [data] and [free]"}
        raise InputError(
            f"{arguments.spec}: this spec is for `epijax {verb}`{needs.get(arguments.command, '')}"
        )
    plan, setup = plan_for(spec)
    say_remarks(plan, setup, quiet=arguments.quiet)
    if arguments.dry_run:
        launch.check_options(
            out, arguments.overwrite, arguments.workers, arguments.shard, arguments.scheduler
        )
        plan.devices(None if arguments.scheduler else arguments.device)
        print(describe(plan), flush=True)
        if not arguments.scheduler:
            plan.require_room_for_a_run()
        print(f"would {target.decide(out.resolve(), plan, overwrite=arguments.overwrite)} {out}")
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
    if not arguments.quiet:
        share = (
            f" (shard {arguments.shard[0]} of {plan.design.count:,} runs)"
            if arguments.shard
            else ""
        )
        before = f", {total - report.computed:,} already there" if report.computed < total else ""
        print(
            f"{out}: {total - report.failed:,} of {total:,} runs ok{share}{before}, "
            f"in {time.monotonic() - started:.1f} s"
        )
        if total == plan.design.count:
            print(_contents(out, plan, verb))
    for warning in report.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if verb == "fit" and total == plan.design.count:
        _warn_of_impossible_rows(out)
    if report.failed:
        lines = [f"{report.failed:,} of {total:,} runs failed:", *report.reasons(plan.job.hints)]
        print(*lines, sep="\n  ", file=sys.stderr)
    return RUNS_FAILED if report.failed else SUCCESS


def say_remarks(plan: Plan, setup: Setup, *, quiet: bool = False) -> None:
    for note in () if quiet else setup.files.notes:
        print(note, file=sys.stderr)
    for warning in plan.warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _warn_of_impossible_rows(out: Path) -> None:
    from epijax.engine.store.reader import open_store  # Both late, since they load xarray.
    from epijax.results.impossible import warnings_of_impossible_rows

    for warning in warnings_of_impossible_rows(open_store(out)):
        print(f"warning: {warning}", file=sys.stderr)


def _skip_dask_import() -> None:
    """Some versions of xarray import `dask.array` at their first use, to compare types with it,
    which is a fifth of a small sweep's time. They ask only once, and no such arrays arise here.
    """
    import xarray as xr

    if "dask" not in sys.modules:
        sys.modules["dask"] = None  # type: ignore[assignment]
        with suppress(ImportError):
            xr.Dataset(coords={"x": [0.0]})
        del sys.modules["dask"]


def _contents(out: Path, plan: Plan, verb: str) -> str:
    from epijax.engine.store.reader import open_store  # All late, since they load xarray.

    if verb == "fit":
        from epijax.cli.estimates import estimates

        return estimates(open_store(out))
    from epijax.cli.overview import overview

    data = open_store(out)
    return overview(data[[name for name in plan.job.variables if name in data]])


def describe(plan: Plan) -> str:
    sizes = " x ".join(f"{name} {size:,}" for name, size in plan.design.sizes.items())
    notes = [c.attrs["comment"] for c in plan.coordinates.values() if "comment" in c.attrs]
    return "\n".join(
        [
            *notes,
            f"runs       {plan.design.count:,}" + (f" ({sizes})" if sizes else ""),
            f"chunks     {len(plan.chunks):,} of up to {plan.chunks.runs(0):,} runs",
            f"bytes      {plan.nbytes:,} ({in_bytes(plan.nbytes)}) before compression",
            f"files      {plan.files:,}",
            f"variables  {', '.join(plan.results)}",
        ]
    )
