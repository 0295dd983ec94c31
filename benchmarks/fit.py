"""A fit from 256 starts, beside SciPy's least_squares over odeint, on one core."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

from benchmarks.harness import Engine, gather, heading, race, rate, require, row
from epijax.jobs.fit.box import UnitBox
from tests.support import reference

STARTS, DAYS = 256, np.arange(61.0)
FREE = {"beta": (0.05, 5), "gamma": (0.01, 1), "initial.I": (1e-5, 1e-2)}


def infected(beta: float, gamma: float, seed: float) -> np.ndarray:
    options = {"tfirst": True, "rtol": 1e-7, "atol": 1e-12}
    return odeint(reference.sir, [0.99, seed, 0], DAYS, (beta, gamma), **options)[:, 1]


def main(folder: Path) -> None:
    cases = infected(0.45, 0.15, 1e-3) + 0.01 * np.random.default_rng(0).normal(size=len(DAYS))
    np.savetxt(
        folder / "cases.csv",
        np.column_stack([DAYS, cases]),
        delimiter=",",
        header="day,ill",
        comments="",
    )
    spec = reference.sir_spec(
        time=None,
        data={"file": folder / "cases.csv", "time": "day"},
        observe={"ill": "I"},
        free=FREE,
        fit={"starts": STARTS},
    )
    box = UnitBox.from_bounds(FREE, {})

    def residuals(x: np.ndarray) -> np.ndarray:
        return infected(*box.values(x)) - cases

    def scipy() -> np.ndarray:
        return np.array(
            [2 * least_squares(residuals, x, bounds=(0, 1)).cost for x in box.starts(STARTS, 0, {})]
        )

    own, peer = race({"epijax": Engine(spec), "scipy": scipy}, rounds=2).values()
    (loss, agreeing), best = gather(own.result, ["loss", "starts_agreeing"])[0], peer.result.min()
    require(loss < best * (1 + 1e-5), f"the loss is {loss}, and SciPy's {best}")
    cold = peer.seconds / (own.seconds + own.warm_up)
    heading("256-start fit", "starts/s", "least loss", "starts reaching it", "seconds to build", "")
    row(
        "SciPy",
        rate(STARTS / peer.seconds),
        f"{best:.6g}",
        str((peer.result < best * 1.0003).sum()),
        "0",
        "",
    )
    row(
        "epijax",
        rate(STARTS / own.seconds),
        f"{loss:.6g}",
        f"{agreeing:.0f}",
        f"{own.warm_up:.1f}",
        f"**{peer.seconds / own.seconds:.3g}** x, and {cold:.2f} x with building",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
