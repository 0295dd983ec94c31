"""Sweeps of ordinary models, against exact solutions and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.special import erf
from scipy.stats import poisson

import epijax
from epijax import Model, Status
from epijax.compile import compiler
from epijax.model.builtin import MODELS
from tests.support import reference
from tests.support.reference import failing, sir_spec


def assert_near(data, names, expected, share=1e-5):
    """Assert that each compartment is as expected, to within `share` of its largest value."""
    got = np.stack([data[name].values for name in names])
    assert (abs(got - expected) <= share * expected.max(axis=1, keepdims=True)).all()


@pytest.mark.parametrize(
    ("name", "ranges"),
    [
        ("seiqr", {"alpha": [0, 1], "beta": [0, 1], "delta": [0, 0.5]}),
        ("seiqr_fuzzy", {"psi": [0, 200], "sigma": [0, 1], "phi": [0, 1]}),
        ("seir_holling", {"beta": [1e-4, 0.1], "alpha": [0, 2], "rho": [0, 0.5]}),
        ("seiqr_convex", {"beta": [0, 2], "u1": [0, 1], "u2": [0, 1]}),
    ],
)
def test_built_in_models_agree_with_scipy(name, ranges):
    sample = {"method": "lhs", "n": 12, "ranges": ranges}
    data = epijax.run({"model": name, "sample": sample, "time": {"stop": 60, "points": 241}})
    for index in range(12):
        run = data.isel(sample=index)
        overrides = {key: float(run[key]) for key in ranges}
        expected = reference.solve_builtin(name, data.time.values, **overrides)
        assert_near(run, MODELS[name].compartments, expected)


def test_summaries_are_those_of_the_continuous_solution_whatever_the_seed():
    summaries = ["I_peak", "I_peak_time", "I_integral", "S_final", "R_final", "S_peak_time"]
    data = epijax.run(
        sir_spec(
            initial={"S": "1 - I", "I": 0.01, "R": 0},
            grid={"initial.I": [1e-2, 1e-10, 1e-60], "beta": [0.4, 1.5]},
            time={"stop": 700, "points": 2},
            output={"summaries": summaries},
        )
    )
    s0, ratio = 1 - data.initial_I, 0.1 / data.beta
    np.testing.assert_allclose(data.I_peak, 1 - (1 + np.log(s0 / ratio)) * ratio, rtol=1e-5)
    np.testing.assert_allclose(0.1 * data.I_integral, data.R_final, rtol=1e-5)
    np.testing.assert_allclose(np.log(s0 / data.S_final), data.R_final / ratio, rtol=1e-5)
    assert (data.S_peak_time == 0).all()
    # A seed 1e50 times smaller takes log(1e50) / (beta - gamma) longer.
    delay = data.I_peak_time[2] - data.I_peak_time[1]
    np.testing.assert_allclose(delay, np.log(1e50) / (data.beta - 0.1), rtol=1e-5)


def test_population_is_conserved_and_not_negative():
    sample = {"n": 256, "ranges": {"beta": [0, 5], "gamma": [0, 2], "initial.I": [0, 1]}}
    data = epijax.run(sir_spec(sample=sample))
    assert abs(data.S + data.I + data.R - 0.99 - data.initial_I).max() < 1e-13
    assert data[["S", "I", "R"]].to_dataarray().min() >= 0


def test_stiff_runs_are_solved_beside_ordinary_ones():
    """Robertson's kinetics, at rates from mild to the classic ones."""
    flows = ["A -> B: 0.04*A", "B -> A: k/3000*B*C", "B -> C: k*B**2"]
    data = epijax.run(
        {
            "model": {"flows": flows},
            "initial": {"A": 1, "B": 0, "C": 0},
            "grid": {"k": [0.3, 3e3, 3e7, 3e11]},
            "time": {"stop": 1000, "points": 41},
        }
    )

    def field(t, y, k):
        back, on = k / 3000 * y[1] * y[2], k * y[1] ** 2
        return [back - 0.04 * y[0], 0.04 * y[0] - back - on, on]

    for k in data.k.values:
        assert_near(data.sel(k=k), "ABC", reference.solve(field, [1, 0, 0], data.time.values, k))


def test_each_kind_of_failure_is_marked_and_spares_its_block():
    flows = ["-> X: c*X**2", "Y ->: drain", "-> Z: sqrt(root)"]
    data = failing(
        {
            "model": {"flows": flows},
            "initial": {"X": 1, "Y": 1, "Z": 0},
            "grid": {"c": [0.5, 2], "drain": [1, 3], "root": [4, -1]},
            "time": {"stop": 1, "points": 3},
        }
    )
    good = data.isel(c=0, drain=0, root=0)
    np.testing.assert_allclose([good.X[-1], good.Y[-1], good.Z[-1]], [2, 0, 2], atol=1e-5)
    assert data.status[1, 0, 0] == data.status[0, 0, 1] == Status.DIVERGED
    assert data.status[0, 1, 0] == Status.NEGATIVE
    assert (data.X.isnull().all("time") == (data.status != Status.OK)).all()


def test_a_run_that_uses_up_the_steps_spares_its_block():
    spec = sir_spec(grid={"beta": [0.3, 1e4]}, solver={"method": "tsit5", "max_steps": 500})
    data = failing(spec)
    assert data.status.values.tolist() == [Status.OK, Status.MAX_STEPS]
    expected = reference.solve(reference.sir, [0.99, 0.01, 0], data.time.values, 0.3, 0.1)
    assert_near(data.isel(beta=0), "SIR", expected)


def test_a_trough_is_followed_or_marked():
    flows = ["-> S: mu", "S -> I: 0.5*S*I", "S ->: mu*S", "I ->: (0.1 + mu)*I"]
    data = failing(
        {
            "model": {"flows": flows},
            "initial": {"S": 0.99, "I": 0.01},
            "grid": {"mu": [4e-5, 8e-6]},
            "time": {"stop": 60_000, "points": 13},
        }
    )

    def logarithmic(t, y, mu):
        return [mu - 0.5 * y[0] * np.exp(min(y[1], 9)) - mu * y[0], 0.5 * y[0] - 0.1 - mu]

    times = data.time.values
    shallow, deep = (
        reference.solve(logarithmic, [0.99, np.log(0.01)], times, mu, method="DOP853", atol=1e-12)
        for mu in data.mu.values
    )
    assert shallow[1].min() < np.log(1e-80)
    np.testing.assert_allclose(data.S[0], shallow[0], rtol=1e-4)
    assert deep[1].min() < np.log(1e-308)
    assert data.status[1] == Status.UNDERFLOW


def test_an_epidemic_that_dies_out_past_underflow_is_ok():
    data = epijax.run(sir_spec(grid={"initial.I": [0, 0.01]}, time={"stop": 20_000}))
    assert (data.I[:, -1] < 1e-290).all()
    assert data.S[0, -1] == 0.99


def test_every_runs_own_short_pulse_is_met():
    data = epijax.run(
        {
            "model": {"flows": ["-> X: rate*X"]},
            "parameters": {"rate": 0.01},
            "initial": {"X": 1},
            "grid": {"onset": {"start": 0, "stop": 99, "num": 50}, "width": [0, 1e-6]},
            "schedule": {"rate": {"times": ["onset", "onset + width"], "values": [1e6, 0]}},
            "time": {"stop": 100},
            "output": {"summaries": ["X_final"]},
        }
    )
    np.testing.assert_allclose(data.X_final, np.exp(0.01 * data.onset + 1e6 * data.width), 1e-5)


def test_pulses_and_switches_written_into_a_field_are_met():
    def field(t, y, p):
        return {"X": jnp.exp(-(((t - p.at) / 0.05) ** 2)), "V": jnp.where(t > p.at, 2.0, 0.0)}

    model = Model(name="m", field=field, initial={"X": 1, "V": 0}, parameters={"at": 1})
    data = epijax.run({"model": model, "grid": {"at": [37.123]}, "time": {"stop": 100}})
    pulse = 0.025 * np.sqrt(np.pi) * (1 + erf((data.time - 37.123) / 0.05))
    np.testing.assert_allclose(data.X[0], 1 + pulse, rtol=1e-5)
    np.testing.assert_allclose(data.V[0], 2 * np.maximum(data.time - 37.123, 0), rtol=1e-6)


def test_a_long_chain_of_empty_compartments():
    data = epijax.run(
        {
            "model": {"flows": [f"X{i} -> X{i + 1}: X{i}" for i in range(20)]},
            "initial": {f"X{i}": float(i == 0) for i in range(21)},
            "time": {"stop": 40, "points": 41},
        }
    )
    expected = poisson.pmf(np.arange(20)[:, None], data.time.values)
    assert_near(data, [f"X{i}" for i in range(20)], expected)


@pytest.mark.parametrize(
    ("solver", "share"),
    [
        ({"method": "dopri8"}, 1e-5),
        ({"method": "kvaerno5"}, 1e-4),
        ({"rtol": 1e-11}, 1e-9),
        ({"dtype": "float32"}, 1e-4),
    ],
    ids=str,
)
def test_solver_options(solver, share):
    schedule = {"gamma": {"times": [0, 30], "values": [0.1, 0.2]}}
    data = epijax.run(sir_spec(grid={"beta": [0.2, 0.5]}, solver=solver, schedule=schedule))
    assert data.I.dtype == solver.get("dtype", "float64")
    times = data.time.values
    for beta in data.beta.values:
        early = reference.solve(reference.sir, [0.99, 0.01, 0], times[:4], beta, 0.1)
        late = reference.solve(reference.sir, early[:, -1], times[3:], beta, 0.2)
        assert_near(data.sel(beta=beta), "SIR", np.hstack([early, late[:, 1:]]), share)


def test_an_option_that_xla_does_not_have_is_done_without(monkeypatch):
    monkeypatch.setitem(compiler.CPU_OPTIONS, "xla_cpu_option_of_another_version", 1)
    monkeypatch.setenv("EPIJAX_CACHE", "")
    data = epijax.run(reference.sir_spec(output={"summaries": ["r0"]}))
    assert data.r0 == pytest.approx(3)


def test_fewer_digits_halve_the_store_and_leave_summaries_exact(tmp_path):
    grid, sizes, runs = {"beta": {"start": 0.2, "stop": 1, "num": 300}}, [], []
    for digits in ({}, {"digits": 7}):
        output = {"trajectories": ["I"], "summaries": ["I_peak"]} | digits
        out = tmp_path / f"{len(digits)}.zarr"
        runs.append(epijax.run(sir_spec(grid=grid, time={"stop": 100}, output=output), out=out))
        sizes.append(sum(file.stat().st_size for file in (out / "I").iterdir()))
    np.testing.assert_allclose(runs[1].I, runs[0].I, rtol=0.5e-7)
    np.testing.assert_allclose(runs[1].I_peak, runs[0].I_peak, rtol=1e-13)
    assert sizes[1] < 0.6 * sizes[0]


def test_words_name_the_results():
    model = sir_spec()["model"] | {"words": {"I": "Ill", "beta": "contact rate"}}
    data = epijax.run(sir_spec(model=model, grid={"beta": [0.3]}))
    assert (data.I.long_name, data.beta.long_name) == ("Ill", "contact rate")


def test_stages_of_one_form_agree_with_scipy():
    """Two chains that meet, with shared and shifted names, a nonlinear term and an odd stage."""
    names = [f"X{i}" for i in range(12)]
    rates = [f"{'a' if i < 5 else 'b'}*X{i}/(1 + X{i + 1} + X11)" for i in range(11)]
    rates[8] = "0.3*X8"
    flows = [f"X{i} -> X{i + 1}: {rate}" for i, rate in enumerate(rates)]
    initial = dict(zip(names, np.linspace(1, 0, 12), strict=True))
    spec = {"model": {"flows": flows}, "initial": initial, "time": {"stop": 10, "points": 11}}
    data = epijax.run(spec | {"parameters": {"a": 1.5}, "grid": {"b": [0.5, 2]}})

    def field(y, t, b):
        moving = np.where(np.arange(11) < 5, 1.5, b) * y[:-1] / (1 + y[1:] + y[-1])
        moving[8] = 0.3 * y[8]
        return -np.diff(moving, prepend=0, append=0)

    for b in data.b.values:
        expected = odeint(field, [*initial.values()], data.time, (b,), rtol=1e-11, atol=1e-13)
        assert_near(data.sel(b=b), names, expected.T)
