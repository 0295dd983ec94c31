"""Fits along flat valleys, and beside values at which the model cannot be solved."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import epijax
from epijax import Status
from epijax.cli.estimates import fit_report
from epijax.jobs.fit.estimate.uncertainty import Caveat

STAGES = ["S", "I1", "I2", "I3", "T1", "T2", "T3"]
DEATHS = [0.0288, 0.0888, 0.1368, 0.3108, 0.0408, 0.0528, 0.1752]
START = [17940000, 16300, 9000, 11000, 0, 0, 0]


def cases(folder, times, values):
    pd.DataFrame({"day": times, "seen": values}).to_csv(folder / "cases.csv", index=False)
    return {"file": folder / "cases.csv", "time": "day"}


def test_nine_values_from_one_curve(tmp_path):
    """The HIV model of Rahman, Vaidya and Zou (2016), on its own prevalence rounded to 0.1%."""
    years = np.arange(23.0)

    def prevalence(r1, r3, a, b, w1, w2, treat, m2, m3):
        def field(_, y):
            s, i1, i2, i3, t1, t2, t3 = y
            force = b * (r1 * i1 + i2 + r3 * i3 + 0.04 * (t1 + t2 + t3)) / y.sum()
            new = force * np.exp(-a * y[1:].sum()) * s
            moved = np.array([1032672, new, w1 * i1, w2 * i2, treat * i3])
            treated = [m2 * t2, m3 * t3 - m2 * t2, treat * i3 - m3 * t3]
            return np.r_[-np.diff(moved), treated] - DEATHS * y

        y = integrate.solve_ivp(field, (0, 22), START, "DOP853", years, rtol=1e-10, atol=1e-6).y
        return 100 * (1 - y[0] / y.sum(axis=0))

    truth = [12.6, 4.5, 2.7e-7, 0.082, 0.57, 0.18, 0.11, 0.5, 0.5]
    seen = prevalence(*truth).round(1)
    ill = " + ".join(STAGES[1:])
    force = f"b*(r1*I1 + I2 + r3*I3 + 0.04*(T1 + T2 + T3))/(S + {ill})*exp(-a*({ill}))"
    flows = ["-> S: 1032672", f"S -> I1: {force}*S", "I1 -> I2: w1*I1", "I2 -> I3: w2*I2"]
    flows += ["I3 -> T3: treat*I3", "T3 -> T2: m3*T3", "T2 -> T1: m2*T2"]
    flows += [f"{name} ->: {rate}*{name}" for name, rate in zip(STAGES, DEATHS, strict=True)]
    free = {"r1": [0.1, 1000], "r3": [0.1, 1000], "a": [1e-9, 1e-5]}
    free |= {name: [1e-4, 1] for name in ("b", "w1", "w2", "treat", "m2", "m3")}
    data = epijax.run(
        {
            "model": {"flows": flows},
            "initial": dict(zip(STAGES, START, strict=True)),
            "data": cases(tmp_path, years, seen),
            "observe": {"seen": f"100*(1 - S/(S + {ill}))"},
            "free": free,
        }
    )
    assert data.status == Status.OK
    assert data.starts_agreeing > 1
    assert data.loss < ((prevalence(*truth) - seen) ** 2).sum()

    polished = optimize.least_squares(
        lambda logs: prevalence(*np.exp(logs)) - seen,
        np.log([float(data[name]) for name in free]),
        bounds=np.log([*free.values()]).T + np.array([[-1e-9], [1e-9]]),
        max_nfev=20,
    )
    unit = 2 * float(data.loss) / (len(years) - len(free))
    assert float(data.loss) == pytest.approx(2 * polished.cost, abs=0.01 * unit)


@pytest.mark.filterwarnings("ignore:grid.stock")  # It decides only which solves fail.
def test_profiles_and_fits_beside_failing_solves(tmp_path):
    """X is a line, fitted to counts. A second stock runs out by day 6 if `use` > `stock` / 6."""
    days, counts = np.arange(7.0), np.array([52, 41, 43, 30, 33, 21, 19])

    def loss(start, use):
        return -stats.poisson.logpmf(counts, start - use * days).sum()

    def least(function, bounds):
        return optimize.minimize_scalar(function, bounds=bounds, options={"xatol": 1e-9})

    def by_use(use):
        return least(lambda start: loss(start, use), (6 * use + 1, 100)).fun

    def by_start(start, most):
        return least(lambda use: loss(start, use), (0, min(most, start / 6 - 0.1))).fun

    best = least(by_use, (1, 9))
    threshold = best.fun + stats.chi2.ppf(0.95, 1) / 2
    uses = [optimize.brentq(lambda u: by_use(u) - threshold, best.x, end) for end in (0, 12)]
    starts = [optimize.brentq(lambda s: by_start(s, 12) - threshold, 50, end) for end in (30, 80)]
    edge = best.x + 0.4
    start_at_edge = optimize.brentq(lambda s: by_start(s, edge) - threshold, 50, 80)

    with pytest.warns(RuntimeWarning, match="1 not_converged"):
        data = epijax.run(
            {
                "model": {"flows": ["X ->: use", "Y ->: use"]},
                "initial": {"X": 50, "Y": "stock"},
                "data": cases(tmp_path, days, counts),
                "observe": {"seen": "X"},
                "free": {"use": [0, 12], "initial.X": [20, 100]},
                "grid": {"stock": [1000, 6 * edge, 6 * (best.x - 1)]},
                "fit": {"loss": "poisson", "profile": True},
            }
        )
    # In the last, the descent stalls against the failures with much still to gain.
    assert data.status.values.tolist() == [Status.OK, Status.OK, Status.NOT_CONVERGED]
    data = data.isel(stock=[0, 1])
    for caveat in (data.use_caveat, data.initial_X_caveat):
        assert caveat.values.tolist() == [Caveat.NONE, Caveat.PROFILE_CUT_SHORT]
    np.testing.assert_allclose(data.use_lower, uses[0], rtol=3e-3)
    np.testing.assert_allclose(data.use_upper, [uses[1], edge], rtol=3e-3)
    np.testing.assert_allclose(data.initial_X_lower, starts[0], rtol=3e-3)
    assert data.initial_X_upper[0] == pytest.approx(starts[1], rel=3e-3)
    assert 0.98 * start_at_edge < data.initial_X_upper[1] < 1.003 * start_at_edge
    assert "may be wider" in fit_report(data)
    assert "cannot identify" not in fit_report(data)
