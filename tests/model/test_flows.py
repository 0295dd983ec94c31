"""A flow's name, source and target, and its rate apart from its application."""

import numpy as np

from epijax import Model
from epijax.dynamics.flow_rates import net_change, rates_of
from epijax.model.flows import Flow, Flows
from epijax.model.system import System

TEXTS = ["S -> I: 2*S", "I -> D: I/2", "-> S['young']: 7", "I ->: I", "I ->: 3*I"]


def system():
    flows = {f"flows[{index}]": Flow.parse(text, "SID") for index, text in enumerate(TEXTS)}
    model = Model(
        name="aged",
        field=Flows(flows, {}),
        initial={"S": 0, "I": 0, "D": 0},
        parameters={},
        strata={"age": ["young", "old"]},
        by={"D": []},
    )
    return System.without_spec(model)


def test_listed_flows_are_named_after_their_ends():
    names = [flow.name for flow in system().flows]
    assert names == ["S -> I", "I -> D", "-> S['young']", "I ->", "I -> (2)"]


def test_each_flow_has_its_rate():
    scope = {"S": np.array([[1.0], [2.0]]), "I": np.array([[10.0], [20.0]])}
    rates = [np.ravel(rate).tolist() for rate in rates_of(system().flows, scope)]
    assert rates == [[2, 4], [5, 10], [7], [10, 20], [30, 60]]


def test_any_amounts_are_taken_from_the_sources_and_given_to_the_targets():
    amounts = [np.array([[1.0], [2.0]]), np.array([[10.0], [20.0]]), np.array([100.0])]
    change = net_change(system().flows[:3], amounts)
    found = {name: np.ravel(value).tolist() for name, value in change.items()}
    assert found == {"S": [99, -2], "I": [-9, -18], "D": [30]}


def test_an_end_knows_the_entries_that_it_acts_on():
    _, deaths, births, *_ = system().flows
    assert births.target.entries(np.array([4, 5])) == 4
    assert deaths.source.entries(np.array([4, 5])).tolist() == [4, 5]
    assert deaths.target.entries(np.array(6)).tolist() == [6]
