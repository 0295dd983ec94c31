"""An output without a value marks its run, unless it lacks one only at t = 0."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfcx
from scipy.stats import poisson

import epijax
from epijax import Status
from tests.support.reference import failing, toml

# `share` is 0.25 + fall*exp(-t), but 0/0 at t = 0. `gap` has no value near t = centre.
FATALITY = """
model.flows = ["I -> D: k*I", "I -> R: 3*k*I"]
parameters.k = 0.25
initial = { I = 1, D = 0, R = 0 }
constants = { fall = 0.5, centre = 100 }
define = { share = "D/(D + R) + fall*I", gap = "sqrt(abs(log(I) + centre) - 0.5)" }
time = { stop = 4, points = 3 }
output.trajectories = ["share", "share_cumulative", "gap"]
output.summaries = [
    "I_final", "share_peak", "share_peak_time", "share_integral",
    "gap_peak", "gap_peak_time", "gap_integral",
]
"""
NAMED = "NaN in gap_peak, gap_peak_time, gap_integral:"


def test_a_nan_at_the_start_is_passed_over_and_a_later_one_is_named(tmp_path):
    spec = toml(FATALITY, "grid = { centre = [100, 3], fall = [0.5, -0.2] }")
    for out in (None, tmp_path / "out.zarr", tmp_path / "out.zarr"):  # The last has nothing to do.
        with pytest.warns(RuntimeWarning, match=f"2 undefined: {NAMED}"):
            data = epijax.run(spec, out).compute()
    assert data.status.values.tolist() == [[Status.OK] * 2, [Status.UNDEFINED] * 2]
    for name in ("gap_peak", "gap_peak_time", "gap_integral"):
        assert data[name].isnull().values.tolist() == [[False] * 2, [True] * 2]
    assert data.gap.notnull().all()  # The gap lies between the saved times.
    np.testing.assert_allclose(data.I_final, np.exp(-4), 1e-5)
    assert data.share.isnull().all(["centre", "fall"]).values.tolist() == [True, False, False]
    np.testing.assert_allclose(data.share_peak, [[0.75, 0.25 - 0.2 * np.exp(-4)]] * 2, 1e-6)
    np.testing.assert_allclose(data.share_peak_time, [[0, 4]] * 2, atol=1e-4)
    so_far = 0.25 * data.time - data.fall * np.expm1(-data.time)
    assert abs(data.share_cumulative - so_far).max() < 1e-6
    assert abs(data.share_integral - so_far.isel(time=-1)).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("depth", [5, 14])
def test_a_ratio_of_compartments_that_take_several_steps_to_fill(depth):
    """In a chain, the number at stage k is a Poisson probability."""
    spec = {
        "model": {"flows": [f"X{k} -> X{k + 1}: X{k}" for k in range(depth + 2)]},
        "initial": {f"X{k}": int(k == 0) for k in range(depth + 3)},
        "define": {"later": f"X{depth + 1}/(X{depth} + X{depth + 1})"},
        "time": {"stop": 10},
        "output": {"summaries": ["later_peak", "later_peak_time", "later_integral"]},
    }
    data = epijax.run(spec)

    def later(t):
        return 1 / (1 + poisson.pmf(depth, t) / poisson.pmf(depth + 1, t))

    assert data.later_peak == pytest.approx(later(10), 1e-5)
    assert data.later_peak_time == 10
    assert data.later_integral == pytest.approx(quad(later, 0, 10)[0], 1e-4)


@pytest.mark.slow
def test_with_memory_a_nan_casts_no_doubt_on_the_solve():
    """At order 1/2, I is erfcx(sqrt(t))."""
    spec = toml(FATALITY, "parameters.order = 0.5\ngrid.centre = [100, 1]\nconstants.fall = -0.2")
    data = failing(spec, "1 undefined: NaN in gap, gap_peak")
    assert data.status.values.tolist() == [Status.OK, Status.UNDEFINED]
    np.testing.assert_allclose(data.share_peak, 0.25 - 0.2 * erfcx(2), 1e-3)
    exact = quad(lambda t: 0.25 - 0.2 * erfcx(t**0.5), 0, 4)[0]
    np.testing.assert_allclose(data.share_integral, exact, 1e-3)


@pytest.mark.slow
def test_a_fuzzy_bound_is_not_taken_over_only_the_points_that_have_a_value():
    spec = toml(FATALITY, "fuzzy.centre = [1, 2, 3]\nevent.e = { at = [1], set = { fall = 0 } }")
    data = failing(spec, "NaN in gap_lower, gap_upper, gap_peak_lower")
    assert data.gap_lower.isnull().all("level").values.tolist() == [False, True, False]
    np.testing.assert_allclose(data.share_integral_upper, 1 - 0.5 * np.expm1(-1), 1e-5)


@pytest.mark.slow
def test_a_control_is_found_though_an_output_has_no_value():
    problem = """
    grid.centre = [100, 3]
    control.k = { bounds = [0.1, 1], constant = true }
    objective.terminal = "I + 16*exp(-8)*k"
    objective.tolerance = 1e-6
    """
    data = failing(toml(FATALITY, problem), "1 undefined: NaN in gap_peak, gap_peak_time")
    assert data.status.values.tolist() == [Status.OK, Status.UNDEFINED]
    np.testing.assert_allclose(data.k, 0.5, 1e-2)
    np.testing.assert_allclose(data.share_peak, 0.75, 1e-6)
    assert data.gap_integral.isnull().values.tolist() == [False, True]


@pytest.mark.slow
def test_a_fit_keeps_its_estimate_though_an_output_has_no_value(tmp_path):
    (file := tmp_path / "ill.csv").write_text(f"t,ill\n2,{np.exp(-2)}\n4,{np.exp(-4)}\n")
    problem = "grid.centre = [100, 3]\nobserve.ill = 'I'\nfree.k = [0.1, 1]"
    data = failing(toml(FATALITY, problem, {"data": {"file": str(file), "time": "t"}}), NAMED)
    assert data.status.values.tolist() == [Status.OK, Status.UNDEFINED]
    np.testing.assert_allclose(data.k, 0.25, 1e-4)
    np.testing.assert_allclose(data.share_integral, 1 - 0.5 * np.expm1(-4), 1e-4)
