"""`epijax.run`: the Python counterpart of the sweep, control and fit commands.

A *spec* is the tables of a TOML file, which describe a model and its *runs*: the sets of parameter
values to compute. `plan_for` checks the spec and cuts the runs into chunks, and `launch` computes
them. The messages that a command would print become Python warnings.
"""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from epijax.engine.launch import launch
from epijax.jobs.planning import plan_for
from epijax.spec.schema.spec import Spec, as_spec

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def run(
    spec: Spec | Mapping[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    device: Literal["cpu", "gpu"] | None = None,
    shard: tuple[int, int] | None = None,
    client: "Client | str | None" = None,
    progress: bool = False,
) -> "xr.Dataset":
    """Run a spec: an optimal control if it has [control], a fit if it has [free], else a sweep.

    Args:
        spec: A spec file's path, a dict of its tables, or a `Spec`.
        out: A zarr store to stream into, or to resume. Without it the results stay in memory.
        overwrite: Delete the epijax store at `out` and start again.
        workers: Threads that compute. By default, one for each usable core, or each GPU.
        device: By default, a GPU if JAX has one.
        shard: `(k, n)` splits the work into `n` parts, and does only part `k`, counted from 0.
        client: A dask `Client`, or its scheduler's address, whose workers do the computing.
        progress: Show a progress bar on stderr.

    Returns:
        The results. Runs that failed are NaN, have their reason in `status`, and cause a warning.

    Raises:
        InputError: The spec or an argument is wrong. Nothing has been written.

    Example:
        >>> spec = {"model": "seir_holling", "grid": {"beta": [0.01, 0.03]}, "time": {"stop": 50}}
        >>> dict(run(spec)["I"].sizes)
        {'beta': 2, 'time': 101}
    """
    spec = as_spec(spec)
    plan, _ = plan_for(spec)
    for warning in plan.warnings:
        warnings.warn(warning, UserWarning, stacklevel=2)
    sink, report = launch(
        plan,
        None if out is None else Path(out),
        overwrite=overwrite,
        workers=workers,
        device=device,
        shard=shard,
        cluster=client,
        progress=progress,
    )
    for warning in report.warnings:
        warnings.warn(warning, UserWarning, stacklevel=2)
    if report.failed:
        reasons = "; ".join(report.reasons(plan.job.hints))
        message = f"{report.failed:,} of {report.statuses.total():,} runs failed. {reasons}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    data = sink.dataset()
    if spec.free:
        from epijax.results.impossible import warnings_of_impossible_rows  # It loads xarray.

        for warning in warnings_of_impossible_rows(data):
            warnings.warn(warning, UserWarning, stacklevel=2)
    return data
