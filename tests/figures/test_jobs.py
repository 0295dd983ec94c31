"""Pictures and tables of fits, posteriors and limits."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import epijax
from epijax import InputError
from epijax.cli.estimates import fit_report
from epijax.results.export import select_variables
from tests.support.made_up_stores import AGES, TIME, band, legend, line, noise, store, title

FINE = np.linspace(0, 10, 101)
MEANS, CURVES = np.outer(TIME + 1, [1, 2, 3]), np.outer(FINE + 1, [1, 2, 3])


def fit(status=1, *, drawn=True, noise_of=None):
    """Of `n` by age, with `s` free for each age and `k` for all."""
    variables = {
        "n_observed": ("time age", MEANS + 0.5),
        "n_fitted": ("time age", MEANS),
        "n_curve": ("curve_time age", CURVES),
        **dict.fromkeys(("loss", "aic", "starts_agreeing", "r0"), ("", 3.0)),
    }
    for name, dims, value in (("k", "", np.array(0.5)), ("s", "age", np.array([1.0, 2, 3]))):
        parts = {"": value, "_lower": value - 0.25, "_upper": value + 0.25, "_caveat": 0 * value}
        parts |= {"_rhat": 1 + value / 100, "_ess": 1000 * value} if drawn else {}
        variables |= {name + suffix: (dims, own) for suffix, own in parts.items()}
    if drawn:
        variables |= {
            "k_draws": ("chain draw", noise(4, 50) - 1),
            "s_draws": ("age chain draw", noise(3, 4, 50, seed=1)),
            "r0_draws": ("chain draw", np.arange(200.0).reshape(4, 50)),
            "divergences": ("", 7.0),
        }
        for side, sign in (("lower", -1), ("upper", 1)):
            variables[f"n_curve_{side}"] = ("curve_time age", CURVES + sign)
            variables[f"n_predicted_{side}"] = ("time age", MEANS + 2 * sign)
    spec = {
        "free": {"k": [0, 1], "s": {"bounds": [0, 4], "by": "age"}},
        "prior": {"k": "normal(1, 2)"},
        "fit": {"draws": 200} if drawn else {},
        "observe": {"n": {"value": "I", **(noise_of or {})}},
        "output": {"summaries": ["r0"]},
    }
    time = ("time", TIME, {"comment": "11 rows"})
    return store(variables, (), status, "fit", spec, time=time, curve_time=FINE, age=AGES)


def rows(data):
    return [row.split() for row in fit_report(data).splitlines()]


def test_a_posterior_is_a_smooth_curve_with_bands_for_each_label():
    *_, ax, values = epijax.plot(fit()).axes
    assert title(ax) == "age = 40+"
    assert legend(ax) == ["observed", "fitted", "95% credible", "95% predictive"]
    assert_array_equal(line(ax, "observed").get_ydata(), MEANS[:, 2] + 0.5)
    assert_array_equal(line(ax, "fitted").get_xydata().T, [FINE, CURVES[:, 2]])
    assert_allclose(band(ax.collections[0]), CURVES[:, 2] + [[-1], [1]])
    assert_allclose(band(ax.collections[1]), MEANS[:, 2] + [[-2], [2]])
    assert [bar.get_height() for bar in values.patches] == [1, 2, 3]
    assert_allclose(values.collections[0].get_segments()[2][:, 1], [2.75, 3.25])


def test_labels_on_one_axis_have_data_in_their_own_colour():
    ax = epijax.plot(fit(), "n", y="age").axes[0]
    colour = line(ax, "age = 20-39").get_color()
    (dots,) = [own for own in ax.lines if own.get_color() == colour and own.get_marker() == "o"]
    assert_array_equal(dots.get_ydata(), MEANS[:, 1] + 0.5)


@pytest.mark.parametrize(
    ("noise_of", "law"),
    [
        ({"noise": "poisson"}, stats.poisson),
        ({"noise": "normal", "sd": "2*k*s"}, lambda mean: stats.norm(mean, 3)),
        ({"noise": "lognormal", "sd": 0.2}, lambda mean: stats.lognorm(0.2, scale=mean)),
        ({"noise": "negative_binomial", "size": "1/k"}, lambda m: stats.nbinom(2, 2 / (2 + m))),
    ],
)
def test_without_draws_the_band_is_the_noise_at_the_estimate(noise_of, law):
    ax = epijax.plot(fit(drawn=False, noise_of=noise_of), "n", at={"age": "40+"}).axes[0]
    assert_allclose(band(ax.collections[0]), law(MEANS[:, 2]).interval(0.95))


@pytest.mark.parametrize(("sd", "has_band"), [("summer", True), ("sum(s)", False)])
def test_only_a_sum_and_not_a_name_like_it_loses_the_band(sd, has_band):
    data = fit(drawn=False, noise_of={"noise": "normal", "sd": sd}).assign_coords(summer=2.0)
    data.attrs["spec"] = json.dumps(json.loads(data.attrs["spec"]) | {"grid": {"summer": [2.0]}})
    ax = epijax.plot(data, "n", at={"age": "40+"}).axes[0]
    assert ("95% of data" in legend(ax)) == has_band


def test_a_noise_that_the_store_cannot_tell_has_no_band():
    data = fit(drawn=False, noise_of={"noise": "normal", "sd": "k*I"})
    assert legend(epijax.plot(data, "n").axes[0]) == ["observed", "fitted"]


def test_pairs_show_joint_draws_and_priors_cut_to_the_bounds():
    axes = epijax.plot(data := fit(), kind="pairs").axes
    assert len(axes) == 10
    at, density = line(axes[0], "prior").get_data()
    assert_allclose(density, stats.truncnorm(-0.5, 0, 1, 2).pdf(at))
    assert_allclose(line(axes[2], "prior").get_ydata(), 1 / 4)
    heights, edges, _ = axes[0].patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    joint = [data.k_draws.values.ravel(), data.s_draws.values[2].ravel()]
    assert_array_equal(axes[6].lines[0].get_xydata().T, joint)
    assert axes[6].get_ylabel().endswith("40+")
    assert legend(epijax.plot(data, "r0_draws").axes[0]) == ["posterior"]
    with pytest.raises(InputError, match="no draws of loss"):
        epijax.plot(data, "loss", kind="pairs")


def test_the_table_has_a_row_for_each_label_and_the_diagnostics():
    for status in (1, 10):
        table = rows(fit(status))
        assert ["s[40+]", "3", "2.75", "to", "3.25", "1.030", "3,000"] in table
        assert ["r0", "3", f"{0.025 * 199:g}", "to", f"{0.975 * 199:g}"] in table
        assert table[-1][:2] == ["7", "transitions"]
    assert ["s[0-19]", "1", "0.75", "to", "1.25"] in rows(fit(drawn=False))
    unconverged = rows(fit(9))
    assert ["failed:", "not_converged"] in unconverged
    assert ["k", "1.005", "500"] in unconverged


def test_the_default_table_leaves_out_draws_and_curves():
    assert set(select_variables(fit(), []).dims) == {"time", "age"}
    assert set(select_variables(fit(), ["k_draws", "s_draws"]).dims) == {"age", "chain", "draw"}


def test_limits_are_drawn_on_their_trajectories():
    paths, caps = noise(2, 11), np.array([2.0, 3.0])
    variables = {
        "u": ("cap time", paths - 1),
        "I": ("cap time", paths),
        "I_uncontrolled": ("cap time", np.full((2, 11), 5.0)),
        "limit_0_value": ("cap time", paths),
        "limit_0_bound": ("cap time", np.outer(caps, np.ones(11))),
        "limit_1_value": ("cap time", 2 * paths),
        "limit_1_bound": ("cap time", np.full((2, 11), 4.0)),
        "objective": ("cap", [7, 6]),
        "violation": ("cap", [0, 0]),
    }
    words = {"limit_0_value": "I", "limit_0_bound": "cap"}
    spec = {"control": {"u": {}}, "objective": {"subject_to": ["I <= cap", "2*I <= beds"]}}
    words |= {"limit_1_value": "2*I", "limit_1_bound": "beds"}
    data = store(variables, ["cap"], 1, "control", spec, words, cap=caps, time=TIME)
    _, infected, doubled, price = epijax.plot(data).axes
    for cap in caps:
        colour = line(infected, f"cap = {cap:g}").get_color()
        dashed = [own for own in infected.lines if own.get_linestyle() == "-."]
        (limit,) = [own for own in dashed if np.array_equal(own.get_color(), colour)]
        assert_array_equal(limit.get_ydata(), cap)
    assert doubled.get_ylabel() == "2*I"
    assert_array_equal(line(doubled, "limit: 2*I <= beds").get_ydata(), 4)
    chained = data.assign(limit_0_value_2=data.limit_0_value, limit_0_bound_2=data.u * 0 + 0.5)
    assert_array_equal(epijax.plot(chained, "I").axes[0].lines[-1].get_ydata(), 0.5)
    assert_array_equal(price.lines[0].get_xydata(), [[2, 7], [3, 6]])
