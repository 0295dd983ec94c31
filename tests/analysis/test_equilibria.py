"""Equilibria far from the initial state, unsure counts, and bifurcations in a parameter."""

import numpy as np
import pytest

import epijax
from epijax import InputError

REINFECTION = {
    "model": {
        "infected": ["E", "I"],
        "infections": ["S -> E: beta*S*I"],
        "flows": ["E -> I: 0.5*E + p*beta*E*I", "I -> S: gamma*I"],
    },
    "initial": {"S": 0.99, "E": 0, "I": 0.01},
    "parameters": {"gamma": 2},
    "grid": {"beta": [0, 1, 7], "p": [0.1, 3]},
}


@pytest.mark.slow
def test_an_equilibrium_of_any_size():
    model = {"infected": ["I"], "infections": ["-> I: 3*I*(1 - I/N)"], "flows": ["I ->: I"]}
    spec = {"model": model, "initial": {"I": 1e-9}, "grid": {"N": [1e-6, 1, 1e10, 1e20]}}
    data = epijax.run(spec | {"output": {"summaries": ["endemic"]}})
    np.testing.assert_allclose(data.I_endemic[:, 0], data.N * 2 / 3, rtol=1e-10)


@pytest.mark.slow
def test_a_count_that_the_search_cannot_vouch_for_comes_with_a_warning():
    """Only the infection keeps the population from growing, so low levels have no state of rest."""
    flows = ["-> S: 0.1*S", "I ->: I"]
    model = {"infected": ["I"], "infections": ["S -> I: 0.01*S*I"], "flows": flows}
    spec = {"model": model, "initial": {"S": 10, "I": 1}, "output": {"summaries": ["endemic"]}}
    with pytest.warns(UserWarning, match="cannot vouch"):
        data = epijax.run(spec)
    assert (data.status, data.endemic_complete) == (epijax.Status.OK, 0)
    np.testing.assert_allclose([data.endemic_count, data.I_endemic[0]], [1, 10])


@pytest.mark.slow
@pytest.mark.parametrize("along", ["beta", "gamma"])
def test_a_bifurcation_along_a_parameter_does_not_depend_on_its_value(along):
    """At the threshold beta = gamma =: g, with w = (2 g, 1) / (2 g + 1) and v = (1, 1)."""
    output = {"summaries": ["bifurcation"], "bifurcation_along": along}
    data = epijax.run(REINFECTION | {"output": output})
    g = 2 + 0 * data.beta if along == "beta" else data.beta.where(data.beta > 0)
    share = 1 / (2 * g + 1) + 0 * data.p
    np.testing.assert_allclose(data.bifurcation_a, -2 * g * share, rtol=1e-7)
    np.testing.assert_allclose(data.bifurcation_b, share * (1 if along == "beta" else -1), 1e-7)


def test_bifurcation_along_is_suggested_and_checked():
    with pytest.raises(UserWarning, match='bifurcation_along = "beta"'):
        epijax.run(REINFECTION | {"output": {"summaries": ["bifurcation"]}})
    with pytest.raises(InputError, match=r"bifurcation_along: .* Did you mean 'beta'"):
        epijax.run(
            REINFECTION | {"output": {"summaries": ["bifurcation"], "bifurcation_along": "bet"}}
        )
    with pytest.raises(InputError, match="list that too"):
        epijax.run(REINFECTION | {"output": {"summaries": ["r0"], "bifurcation_along": "beta"}})


def test_the_order_of_a_fractional_model_is_not_suggested_as_a_bifurcation_parameter():
    """Every rate of this model reads `order`. Any warning would fail the test."""
    data = epijax.run({"model": "sihqr_fractional", "output": {"summaries": ["bifurcation"]}})
    assert data.backward_bifurcation == 0


@pytest.mark.slow
def test_groups_that_can_each_keep_up_infection_are_not_vouched_for():
    """Alone, each would have the roots of 0.19 (N - I) (1 + 20 I) = 1: a has two, b none."""
    model = {
        "infected": ["I"],
        "infections": ["S -> I: 0.19*S*(I + 1e-9*sum(I))*(1 + 20*I)"],
        "flows": ["I -> S: I"],
    }
    initial = {"S": {"by": "group", "values": [1, 0.9]}, "I": 0}
    spec = {"strata": {"group": ["a", "b"]}, "model": model, "initial": initial}
    with pytest.warns(UserWarning, match="cannot vouch"):
        data = epijax.run(spec | {"output": {"summaries": ["endemic"]}})
    roots = np.sort(np.roots([-20, 19, 1 - 1 / 0.19]))
    np.testing.assert_allclose(data.I_endemic.sel(group="a")[:3], [*roots, np.nan], rtol=1e-6)
