"""W4: 1,024 orders of `sihqr_fractional`, 4,096 steps, on one core. Slow entrants do a part."""

import math
from typing import Any

import numba
import numpy as np

from benchmarks.harness import Engine, deviation, gather, heading, race, rate, require, row
from tests.support import reference

STEPS, STOP, POINTS = 4096, 50.0, 65
ORDERS = np.linspace(0.6, 1, 1024)
START = np.array([0.99, 0.01, 0, 0, 0])


def engine(every: int, **solver: Any) -> Engine:
    return Engine(
        {
            "model": "sihqr_fractional",
            "parameters": {"beta": 6, "epsilon": 2},
            "initial": {"S": 0.99, "I": 0.01},
            "grid": {"order": ORDERS[::every]},
            "time": {"stop": STOP, "points": POINTS},
            "solver": solver,
        }
    )


@numba.njit(fastmath=True, inline="always")
def field(y: np.ndarray, rates: np.ndarray, out: np.ndarray) -> None:
    mu, beta, epsilon, tau, gamma = rates
    out[0] = mu - beta * y[0] * y[1] - mu * y[0]
    out[1] = beta * y[0] * y[1] - (epsilon + mu) * y[1]
    out[2] = 0.5 * epsilon * y[1] - (tau + mu) * y[2]
    out[3] = 0.5 * epsilon * y[1] - (gamma + mu) * y[3]
    out[4] = tau * y[2] + gamma * y[3] - mu * y[4]


@numba.njit(fastmath=True)
def numba_pece(order: float) -> np.ndarray:
    """The weights are stored backwards, so that both sums are vectorised dot products."""
    rates, lag = np.array([0.0002, 6, 2, 3.5, 0.5]) ** order, np.arange(STEPS - 1, -1, -1.0)
    scale = (STOP / STEPS) ** order / math.gamma(order + 2)
    predict = scale * (order + 1) * ((lag + 1) ** order - lag**order)
    correct = scale * ((lag + 2) ** (order + 1) - 2 * (lag + 1) ** (order + 1) + lag ** (order + 1))
    y, f, guess, slope = (
        np.empty((5, STEPS + 1)),
        np.empty((5, STEPS + 1)),
        np.empty(5),
        np.empty(5),
    )
    y[:, 0] = START
    field(y[:, 0], rates, f[:, 0])
    for n in range(STEPS):
        b, a = predict[STEPS - 1 - n :], correct[STEPS - 1 - n :]
        first = scale * (n ** (order + 1) - (n - order) * (n + 1) ** order) - a[0]
        for c in range(5):
            past, p, q = f[c], 0.0, 0.0
            for j in range(n + 1):
                p += b[j] * past[j]
                q += a[j] * past[j]
            guess[c], y[c, n + 1] = START[c] + p, START[c] + q + first * past[0]
        field(guess, rates, slope)
        for c in range(5):
            y[c, n + 1] += scale * slope[c]
        field(y[:, n + 1], rates, f[:, n + 1])
    return y[:, :: STEPS // (POINTS - 1)]


def pycaputo_pece(order: float) -> np.ndarray:
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import PECE
    from pycaputo.stepping import evolve

    p = reference.values("sihqr_fractional", beta=6, epsilon=2, order=order)
    method = PECE(
        ds=(CaputoDerivative(order),) * 5,
        control=make_fixed_controller(STOP / STEPS, tstart=0.0, nsteps=STEPS),
        source=lambda t, y: np.array(reference.sihqr_fractional(t, y, p)),
        y0=(START,),
        corrector_iterations=1,
    )
    path = [
        event.y for event in evolve(method, dtinit=STOP / STEPS) if isinstance(event, StepCompleted)
    ]
    return np.array(path).T[:, :: STEPS // (POINTS - 1)]


def main() -> None:
    strides = {
        "numba PECE": 16,
        "`pece`": 16,
        "`fast`": 1,
        "`auto`": 4,
        "`fast`, ten times the steps": 8,
        "pycaputo PECE": 1024,
    }
    entrants = {
        "numba PECE": lambda: np.array([numba_pece(order) for order in ORDERS[::16]]),
        "`pece`": engine(16, method="pece", steps=STEPS),
        "`fast`": engine(1, method="fast", steps=STEPS),
        "`auto`": engine(4),
        "`fast`, ten times the steps": engine(8, method="fast", steps=10 * STEPS),
    }
    timings = race(entrants) | race({"pycaputo PECE": lambda: pycaputo_pece(ORDERS[0])[None]}, 1)
    exact = gather(engine(16, rtol=1e-6)(), "SIHQR")
    rates, errors = {}, {}
    heading("W4", "runs/s", "error", "x numba")
    for name, (result, seconds, _) in timings.items():
        paths = result if isinstance(result, np.ndarray) else gather(result, "SIHQR")
        rates[name], errors[name] = (
            len(paths) / seconds,
            deviation(paths[:: max(16 // strides[name], 1)], exact),
        )
        require(errors[name] < 1.02 * errors["numba PECE"], f"{name} is less accurate")
        row(
            name,
            rate(rates[name]),
            f"{errors[name]:.1e}",
            f"**{rates[name] / rates['numba PECE']:.3g}**",
        )
    ratio = rates["`fast`"] / rates["`fast`, ten times the steps"]
    print(f"\nTen times the steps costs `fast` {ratio:.1f} times the time.")


if __name__ == "__main__":
    main()
