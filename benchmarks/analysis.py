"""R0 and equilibria on W1's ranges, on one core."""

import numpy as np
from scipy.optimize import root

from benchmarks.harness import Engine, gather, heading, race, rate, require, row
from benchmarks.workloads import holling
from tests.support import reference

_STARTS = np.geomspace(1e-3, 500, 12)


def engine(side: int, summary: str) -> Engine:
    return Engine({**holling(side).spec, "output": {"summaries": [summary]}})


def scipy_roots(**swept: float) -> list[float]:
    """The distinct equilibria that Powell's method reaches from a dozen levels of infection."""
    p, found = reference.values("seir_holling", **swept), set()
    for level in _STARTS:
        done = root(
            lambda y: reference.seir_holling(0, y, p), [500 - level, level / 50, level, level]
        )
        if done.success and done.x.min() > 1e-8:
            found.add(float(f"{done.x[2]:.5g}"))
    return sorted(found)


def main() -> None:
    million, endemic = engine(100, "r0"), engine(32, "endemic")
    some = np.random.default_rng(0).permutation(endemic.runs.count)[:300]
    swept = [{key: values[i] for key, values in endemic.runs.values.items()} for i in some]
    timings = race({"r0": million, "integrate": engine(100, "I_final")}, rounds=1)
    timings |= race({"endemic": endemic, "scipy": lambda: [scipy_roots(**own) for own in swept]}, 2)

    p = reference.values("seir_holling", **million.runs.values)
    exact = p.beta * p.b * p.sigma / (p.mu * (p.sigma + p.mu) * (p.gamma + p.mu))
    require(np.allclose(gather(timings["r0"].result, ["r0"])[:, 0], exact, 1e-10), "R0 is wrong")
    levels = gather(timings["endemic"].result, ["I_endemic"])[some, 0]
    for own, theirs in zip(levels, timings["scipy"].result, strict=True):
        require(
            all(np.isclose(own, level, 1e-3).any() for level in theirs), "an equilibrium is missed"
        )
    missed = np.isfinite(levels).sum() - sum(map(len, timings["scipy"].result))

    counts = {"r0": 10**6, "integrate": 10**6, "endemic": endemic.runs.count, "scipy": len(some)}
    rates = {name: count / timings[name].seconds for name, count in counts.items()}
    heading("points/s", "epijax", "beside", "ratio")
    for own, other, label in (
        ("r0", "integrate", "integrating"),
        ("endemic", "scipy", "SciPy root loop"),
    ):
        row(
            f"`{own}`",
            rate(rates[own]),
            f"{label}: {rate(rates[other])}",
            f"**{rates[own] / rates[other]:.3g}**",
        )
    print(f"\nThe SciPy loop misses {missed} of {np.isfinite(levels).sum()} equilibria.")


if __name__ == "__main__":
    main()
