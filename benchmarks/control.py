"""256 of Khan et al.'s u1/u2 problems, beside CasADi with IPOPT, on one core."""

import time
from collections.abc import Callable

import casadi
import numpy as np

from benchmarks.harness import Engine, gather, heading, race, rate, require, row
from benchmarks.workloads import span
from tests.support import reference

POINTS, STOP = 201, 10.0
SPEC = {
    "model": "seiqr_convex",
    "grid": {"z": span(0.1, 1000, 16, "log"), "beta": span(0.3, 1, 16)},
    "time": {"stop": STOP, "points": POINTS},
    "control": {"u1": {"bounds": [0, 1]}, "u2": {"bounds": [0, 1]}},
    "objective": {"running": "400*S + 1000*E + 1000*I + z*(0.001*u1**2 + 0.34*u2**2)/2"},
}


def ipopt() -> Callable[[np.ndarray], np.ndarray]:
    """Multiple shooting with a Runge-Kutta step per interval, built once, and started each time
    from the solution of the scenario before.
    """
    y, u = casadi.SX.sym("y", 5, POINTS), casadi.SX.sym("u", 2, POINTS)
    scenario, h = casadi.SX.sym("scenario", 2), STOP / (POINTS - 1)

    def slope(y: casadi.SX, u: casadi.SX) -> casadi.SX:
        p = reference.values("seiqr_convex", beta=scenario[1], u1=u[0], u2=u[1])
        cost = (
            400 * y[0]
            + 1000 * (y[1] + y[2])
            + scenario[0] * (0.001 * u[0] ** 2 + 0.34 * u[1] ** 2) / 2
        )
        return casadi.vertcat(*reference.seiqr_convex(0, casadi.vertsplit(y[:5]), p), cost)

    cost, gaps = 0, [y[:, 0] - [10, 5, 3, 2, 1]]
    for k in range(POINTS - 1):
        start, middle = casadi.vertcat(y[:, k], 0), (u[:, k] + u[:, k + 1]) / 2
        a = slope(start, u[:, k])
        b = slope(start + h / 2 * a, middle)
        c = slope(start + h / 2 * b, middle)
        end = start + h / 6 * (a + 2 * b + 2 * c + slope(start + h * c, u[:, k + 1]))
        cost, gaps = cost + end[5], [*gaps, end[:5] - y[:, k + 1]]
    problem = {"x": casadi.veccat(y, u), "p": scenario, "f": cost, "g": casadi.vertcat(*gaps)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
    solver = casadi.nlpsol("solver", "ipopt", problem, options)
    low, high = (
        np.repeat(bounds, [5 * POINTS, 2 * POINTS]) for bounds in ([-np.inf, 0], [np.inf, 1])
    )

    def solve(scenarios: np.ndarray) -> np.ndarray:
        guess, objectives = np.full(7 * POINTS, 0.5), []
        for values in scenarios:
            found = solver(x0=guess, p=values, lbx=low, ubx=high, lbg=0, ubg=0)
            guess = found["x"]
            objectives.append(float(found["f"]))
        return np.array(objectives)

    return solve


def main() -> None:
    engine, start = Engine(SPEC), time.perf_counter()
    solve, building = ipopt(), time.perf_counter() - start
    scenarios = np.column_stack([engine.runs.values["z"], engine.runs.values["beta"]])
    own, peer = race({"epijax": engine, "ipopt": lambda: solve(scenarios)}, rounds=2).values()
    gap = abs(gather(own.result, ["objective"])[:, 0] / peer.result - 1).max()
    require(gap < 1e-4, f"the objectives differ by {gap:.1e}")
    cold = (peer.seconds + building) / (own.seconds + own.warm_up)
    heading("256 control problems", "problems/s", "seconds to build", "")
    row("CasADi with IPOPT", rate(256 / peer.seconds), f"{building:.1f}", "")
    row(
        "epijax",
        rate(256 / own.seconds),
        f"{own.warm_up:.1f}",
        f"**{peer.seconds / own.seconds:.3g}** x, and {cold:.2f} x with building; "
        f"objectives within {gap:.0e}",
    )


if __name__ == "__main__":
    main()
