"""The state that R0 is taken at, against closed forms."""

import numpy as np
import pytest

import epijax


def analysed(infections, flows, initial, summaries=("r0",), **tables):
    """Return the summaries at rest of a model whose infected are the targets of its infections."""
    infected = sorted({flow.split("->")[1].split(":")[0].strip() for flow in infections})
    model = {"infected": infected, "infections": infections, "flows": flows}
    initial = dict.fromkeys(infected, 0) | initial
    output = {"summaries": list(summaries), "r0_at": "rest"}
    return epijax.run({"model": model, "initial": initial, "output": output} | tables)


def deaths(rate, names):
    """Return a flow out of each of the named compartments, at this rate per head."""
    return [f"{name} ->: {rate}*{name}" for name in names.split()]


def test_reinfection_from_any_start():
    data = analysed(
        ["S -> I: beta*S*(I + J)", "R -> J: 0.6*R*(I + J)"],
        ["-> S: b", "I -> R: I", "J -> R: J", *deaths(0.02, "S I J R")],
        {"S": 1, "I": 0.01, "R": 0},
        ["r0", "r0_sensitivity", "dfe", "bifurcation"],
        parameters={"beta": 3, "b": 0.02},
        grid={"initial.S": [0, 0.5], "initial.R": [0, 0.1, 0.9]},
    )
    np.testing.assert_allclose(data.r0, 3 / 1.02, rtol=1e-10)
    np.testing.assert_allclose(data.r0_sensitivity, 1, rtol=1e-7)
    np.testing.assert_allclose(data.S_dfe, 1, rtol=1e-10)
    assert (data.R_dfe == 0).all()
    assert (data.backward_bifurcation == 0).all()


def test_a_closed_population_keeps_only_what_does_not_move():
    """R wanes to S, and S is given a leaky vaccine whose takers have their own infected class."""
    data = analysed(
        ["S -> I: 3*S*(I + J)", "R -> I: 0.5*R*(I + J)", "V -> J: 0.3*V*(I + J)"],
        ["I -> R: I", "J -> R: J", "R -> S: w*R", "S -> V: v*S"],
        {"S": 0.6, "R": 0.4, "V": 0},
        grid={"w": [0, 0.01], "v": [0, 0.1]},
    )
    np.testing.assert_allclose(data.r0, [[1.8 + 0.2, 0.18 + 0.2], [3, 0.3]], rtol=1e-9)


def test_two_strains_with_cross_immunity():
    data = analysed(
        [
            "S -> A: 3*S*(A + C)",
            "Q -> C: Q*(A + C)",
            "S -> B: 4*S*(B + D)",
            "P -> D: 2*P*(B + D)",
        ],
        ["-> S: 0.1", "A -> P: A", "B -> Q: B", "C ->: C", "D ->: D", *deaths(0.1, "S A B P Q")],
        {"S": 0.2, "P": 0.3, "Q": 0.4, "A": 0.05, "D": 0.05},
    )
    assert data.r0 == pytest.approx(4 / 1.1, rel=1e-10)


def test_hosts_that_can_be_reinfected_and_vectors_that_may_die_out():
    data = analysed(
        ["S -> I: S*W", "R -> J: 0.5*R*W", "V -> W: V*(I + J)"],
        ["I -> R: I", "J -> R: J", "R -> S: 0.1*R", "-> V: b*V*(1 - V/8)", *deaths(1, "V W")],
        {"S": 0.3, "R": 0.7, "V": 1},
        grid={"b": [2, 0.5]},
    )
    np.testing.assert_allclose(data.r0, [2, 0], atol=1e-9)


@pytest.mark.parametrize(("size", "expected"), [("1", [2, 4]), ("(U + J)", [4, 4])])
def test_one_group_runs_dry(size, expected):
    """Where contacts do not depend on a group's size, it counts however small it becomes."""
    data = analysed(
        ["S -> I: 2*S*I", f"U -> J: 4*U*J/{size}"],
        ["-> S: 0.001", "-> U: b", "S ->: 0.001*S", "U ->: U", *deaths(1, "I J")],
        {"S": 0.1, "U": 5},
        grid={"b": [0, 1]},
    )
    np.testing.assert_allclose(data.r0, expected, rtol=1e-9)


@pytest.mark.parametrize("size", ["100", "(S + V + I + R)"])
def test_the_proportions_of_a_population_that_grows_or_shrinks(size):
    """The share of S settles where b (1 - s) + 0.05 (1 - s) = v s."""
    data = analysed(
        [f"S -> I: 3*S*I/{size}", f"V -> I: 0.6*V*I/{size}", f"R -> I: R*I/{size}"],
        [
            *("-> S: b*(S + V + I + R)", "S -> V: v*S", "V -> S: 0.05*V", "I -> R: I"),
            *deaths(0.02, "S V I R"),
        ],
        {"S": "99 - R", "V": 0, "I": 1, "R": 0},
        ["r0", "r0_sensitivity"],
        parameters={"v": 0.1},
        grid={"initial.R": [0, 90], "b": [0.01, 0.02, 0.021, 0.5]},
    )
    share = (data.b + 0.05) / (data.b + 0.15)
    r0 = (0.6 + 2.4 * share) / 1.02
    np.testing.assert_allclose(data.r0, [r0, r0], rtol=1e-8)
    elasticity = -2.4 / 1.02 * share * (1 - share) / r0
    np.testing.assert_allclose(data.r0_sensitivity.sel(parameter="v"), [elasticity] * 2, rtol=1e-6)


def test_steady_arrivals_outnumber_the_immune():
    data = analysed(
        ["S -> I: 3*S*I/(S + I + R)"],
        ["-> S: 5", "I -> R: I"],
        {"S": 0, "R": 0},
        grid={"initial.S": [0, 10], "initial.R": [0, 90]},
    )
    np.testing.assert_allclose(data.r0, 3, rtol=1e-9)


@pytest.mark.parametrize("births", ["0.02", "0.02*(S + I + R)"])
def test_vaccinating_every_birth_leaves_no_one_to_infect(births):
    data = analysed(
        ["S -> I: 3*S*I"],
        [f"-> S: (1 - p)*{births}", f"-> R: p*{births}", "I -> R: I", *deaths(0.02, "S I R")],
        {"S": 0.99, "I": 0.01, "R": 0},
        grid={"p": [0, 0.9, 1]},
    )
    np.testing.assert_allclose(data.r0, 3 * (1 - data.p) / 1.02, atol=1e-9)


@pytest.mark.parametrize("size", ["100", "(S + I + R + V)"])
def test_an_outbreak_with_no_births_is_taken_at_its_start(size):
    data = analysed(
        [f"S -> I: 3*S*I/{size}"],
        ["I -> R: I", "S -> V: v*S", "S ->: mu*S", "R ->: 2*mu*R", "V ->: mu*V"],
        {"S": 69, "I": 1, "R": 30, "V": 0},
        grid={"v": [0, 0.1], "mu": [0, 0.01]},
    )
    np.testing.assert_allclose(data.r0, 2.1, rtol=1e-10)
