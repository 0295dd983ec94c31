"""Named quantities, derived outputs and R0 as an input."""

import numpy as np
import pytest
from scipy.optimize import brentq

import epijax
from epijax import InputError, Status
from tests.support import reference
from tests.support.commands import SIR
from tests.support.fractional_reference import mittag_leffler
from tests.support.reference import failing, toml

NAMED = """
model.infections = ["S -> I: incidence"]
define = { incidence = "force*S", force = "beta*I/N", N = "S + I + R" }
"""


def test_definitions_are_outputs_on_the_continuous_solution():
    spec = """
    grid.beta = [0.2, 0.9]
    output.trajectories = ["S", "incidence", "incidence_cumulative", "rt"]
    output.summaries = ["incidence_peak", "incidence_peak_time", "incidence_integral", "N_final"]
    """
    data = epijax.run(toml(SIR, NAMED, spec))
    fine = np.linspace(0, 100, 200_001)
    for beta in data.beta.values:
        s, i, _ = reference.solve(reference.sir, [0.99, 0.01, 0], fine, beta, 0.1)
        run, incidence = data.sel(beta=beta), beta * s * i
        np.testing.assert_allclose(run.incidence, incidence[::20_000], rtol=1e-4)
        np.testing.assert_allclose(run.incidence_cumulative, 0.99 - s[::20_000], atol=1e-6)
        np.testing.assert_allclose(run.rt, beta * s[::20_000] / 0.1, rtol=1e-4)
        np.testing.assert_allclose(run.incidence_peak, incidence.max(), rtol=1e-5)
        np.testing.assert_allclose(run.incidence_peak_time, fine[incidence.argmax()], atol=1e-3)
        np.testing.assert_allclose([run.incidence_integral, run.N_final], [0.99 - s[-1], 1], 1e-5)


@pytest.mark.parametrize(
    ("incidence", "per_case"), [("I/(1 + 9*I)", 1), ("(1 - 1/(1 + 9*I))/9", 2)]
)
def test_rt_holds_a_divisor_unless_that_loses_the_infection(incidence, per_case):
    model = {"model": {"infections": [f"S -> I: beta*S*{incidence}"]}}
    data = epijax.run(toml(SIR, model, "output.trajectories = ['S', 'I', 'rt']"))
    np.testing.assert_allclose(data.rt, 3 * data.S / (1 + 9 * data.I) ** per_case, rtol=1e-9)


def test_a_built_in_models_parameter_can_be_defined():
    spec = {"model": "seiqr", "time": {"stop": 30, "points": 4}}
    defined = epijax.run(spec | {"define": {"beta": "where(t < 10, 0.1, 0.4)"}})
    stepped = epijax.run(spec | {"schedule": {"beta": {"times": [0, 10], "values": [0.1, 0.4]}}})
    np.testing.assert_allclose(defined.I, stepped.I, rtol=2e-5)


def test_a_python_models_parameter_can_be_defined():
    model = epijax.Model(
        name="decay", field=lambda t, y, p: {"X": -p.k * y.X}, initial={"X": 1}, parameters={"k": 1}
    )
    runs = epijax.run({"model": model, "define": {"k": "2*t"}, "time": {"stop": 2, "points": 3}})
    np.testing.assert_allclose(runs.X, np.exp(-(runs.time**2)), rtol=1e-5)


def test_r0_as_an_input_gives_the_final_size_that_it_should():
    spec = """
    parameters.beta = { r0 = "R0" }
    grid = { R0 = [1.5, 4], gamma = [0.1, 0.5] }
    initial = { S = "1 - I", I = 1e-9, R = 0 }
    time.stop = 2000
    output.summaries = ["R_final", "r0", "beta"]
    """
    data = epijax.run(toml(SIR, NAMED, spec))
    np.testing.assert_allclose(data.beta, data.R0 * data.gamma, rtol=1e-8)
    for r0 in data.R0.values:
        size = brentq(lambda z, r0=r0: 1 - z - np.exp(-r0 * z), 0.01, 1)
        np.testing.assert_allclose(data.R_final.sel(R0=r0), size, rtol=1e-5)


def test_definitions_with_memory():
    spec = """
    model.flows = ["A -> B: loss"]
    parameters = { k = 1, order = 0.6 }
    initial = { A = 1, B = 0 }
    define.loss = "k*A"
    time = { stop = 4, points = 5 }
    output.trajectories = ["loss", "loss_cumulative"]
    """
    data = epijax.run(toml(spec))
    np.testing.assert_allclose(data.loss, mittag_leffler(0.6, data.time), rtol=1e-4)
    np.testing.assert_allclose(data.loss_cumulative, mittag_leffler(0.6, data.time, power=1), 1e-4)


def test_a_total_fixed_at_the_start_is_pointed_out_when_it_drifts():
    spec = """
    model = { infections = ["S -> I: beta*S*I/N"], flows = ["I -> R: gamma*I", "I ->: 0.1*I"] }
    parameters.N = "S + I + R"
    """
    with pytest.warns(UserWarning, match=r"\[define\]"):
        epijax.run(toml(SIR, spec))


def test_an_undefined_analysis_blanks_only_itself_and_names_a_compartment_with_no_exit():
    spec = "grid.gamma = [0, 0.1]\noutput.summaries = ['r0', 'S_final']"
    data = failing(toml(SIR, spec), "nobody leaves the infected compartment I")
    assert data.status.values.tolist() == [Status.UNDEFINED, Status.OK]
    np.testing.assert_allclose(data.r0, [np.nan, 3])
    assert data.S_final[0] == pytest.approx(1 / (1 + np.exp(30) / 99), 1e-4)


def test_a_definition_keeps_a_name_that_a_suffix_would_also_make():
    data = epijax.run(
        toml(SIR, "define.I_cumulative = '1 - S'\noutput.trajectories = ['I_cumulative', 'S']")
    )
    np.testing.assert_allclose(data.I_cumulative, 1 - data.S)


def test_a_parameter_keeps_a_name_that_is_also_a_word():
    spec = """
    model.flows = ["A -> B: rt*where*floor*A"]
    parameters = { rt = 0.5, where = 2, floor = 0.1 }
    initial = { A = 1, B = 0 }
    time.stop = 10
    """
    assert epijax.run(toml(spec)).A[-1] == pytest.approx(np.exp(-1), 1e-5)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("define = { a = 'b', b = 'c', c = 'a' }", "a.*b.*c"),
        ("define.x = 'beta*J'", "J"),
        ("define.x = 'I'\nparameters.gamma = 'x'", r"\[define\]"),
        ("define.x = 'I'\ngrid.x = [1]", "both"),
        (
            "constants.c = 1\nparameters.beta = 'c'\nschedule.c = { times = [0], values = [1] }",
            "define",
        ),
        ("parameters = { beta = { r0 = 2 }, gamma = { r0 = 2 } }", "only one"),
    ],
)
def test_bad_definitions_are_refused_with_the_cause(more, message):
    with pytest.raises(InputError, match=message):
        epijax.run(toml(SIR, more))
