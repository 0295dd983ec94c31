"""Run every paper's specs, draw its figures, and compare what it prints with what is computed."""

import argparse
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

import epijax
from experiments.claim import Stores

HERE = Path(__file__).parent
PAPERS = ("kumar_goyal", "phani_kumar", "almeida", "khan")
NO_DATA = (
    "The provincial fit is skipped: give its case file with --province. The figures are published "
    "as COVID_FINAL_DATA.xlsx in ayes-dotcom/dataanalysisdep on GitHub; see docs/papers.md."
)


def run_spec(spec: Path, out: Path, province: Path | None) -> xr.Dataset | None:
    """Run a spec in a process of its own, and return its results from the store `out`.

    A fit reads the case file `province`. Without that file it is skipped, and gives None.
    """
    tables = tomllib.loads(spec.read_text())
    verb = "control" if "control" in tables else "fit" if "free" in tables else "sweep"
    command = [sys.executable, "-m", "epijax", verb, str(spec), "--out", str(out), "--quiet"]
    if verb == "fit":
        if province is None:
            print(NO_DATA, file=sys.stderr)
            return None
        command += ["--set", f"data.file={province.resolve().as_posix()}"]
    print(f"{verb} {spec.relative_to(HERE)}", file=sys.stderr)
    if subprocess.run(command, check=False).returncode:
        sys.exit(f"{spec} did not succeed")
    return xr.open_zarr(out, chunks=None)


def draw_figure(panels: list[dict], stores: Stores, path: Path) -> None:
    """Save one figure of a paper's `figures.toml`.

    A panel names its `spec`, and may give the y axis's `limits` and a time to stop at (`until`).
    Its other keys are arguments of `epijax.plot`.
    """
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure((max(5.2 * columns, 6.5), 3.5 * rows), dpi=150, layout="constrained")
    for index, panel in enumerate(panels):
        ax, limits = figure.add_subplot(rows, columns, index + 1), panel.pop("limits", None)
        store, until = stores[panel.pop("spec")], panel.pop("until", None)
        epijax.plot(store if until is None else store.sel(time=slice(until)), ax=ax, **panel)
        ax.set_ylim(limits)
    figure.savefig(path)


def main() -> None:
    """Reproduce the papers named on the command line, and write and print the table of claims."""
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)}")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--province", type=Path, metavar="CSV", help="Khyber Pakhtunkhwa's cases")
    arguments = parser.parse_args()
    if unknown := set(arguments.papers) - set(PAPERS):
        parser.error(f"there is no paper {unknown.pop()}")

    table = ["| Paper | Quantity | Printed | Computed | Agrees |", "|---|---|---|---|---|"]
    for paper in arguments.papers or PAPERS:
        folder = arguments.out / paper
        specs = sorted(set((HERE / paper).glob("*.toml")) - {HERE / paper / "figures.toml"})
        with ThreadPoolExecutor(2) as pool:  # Most of the time goes on compiling, on one core.
            jobs = {
                s.stem: pool.submit(run_spec, s, folder / f"{s.stem}.zarr", arguments.province)
                for s in specs
            }
        stores = {name: store for name, job in jobs.items() if (store := job.result()) is not None}
        for name, panels in tomllib.loads((HERE / paper / "figures.toml").read_text()).items():
            if all(panel["spec"] in stores for panel in panels):
                draw_figure(panels, stores, folder / f"{name}.png")
        for claim in import_module(f"experiments.{paper}.claims").claims(stores):
            agreement = {True: "yes", False: "**no**", None: ""}[claim.agrees]
            table.append(
                f"| {paper} | {claim.what} | {claim.printed} | {claim.computed} | {agreement} |"
            )
    (arguments.out / "claims.md").write_text("\n".join([*table, ""]))
    print(*table, f"\nThe figures and this table are in {arguments.out}.", sep="\n")


if __name__ == "__main__":
    main()
