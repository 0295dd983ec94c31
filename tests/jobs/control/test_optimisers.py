"""Control by optax's optimisers, against exact solutions."""

import json

import cloudpickle
import numpy as np
import optax
import pytest

import epijax
from epijax import InputError, Spec, Status
from epijax.compile import compiler
from epijax.engine.store.identity import obstacles_to_resuming
from epijax.jobs.planning import plan_for
from tests.jobs.control.test_limits import SIR, filling_the_box, solved_finely

pytestmark = pytest.mark.xdist_group("optimisers")

REWARDS = {
    "strata": {"age": ["young", "old"]},
    "model": {"flows": ["-> X: reward*u"]},
    "parameters": {"reward": {"by": "age", "values": [1, 2]}},
    "initial": {"X": 0},
    "event": {"double": {"at": 1, "set": {"X": "2*X"}}},
    "time": {"stop": 1, "points": 11},
    "control": {"u": {"bounds": [0, 1.8], "by": "age", "budget": "allowed"}},
    "grid": {"allowed": [100, 2]},
}
"""Each label's cost is the integral of u^2 - 2*reward*u, so its best u is constant."""

BEST = np.array([[1, 1.8], [0.5, 1.5]])[:, None].repeat(11, axis=1)


def rewards(**keys):
    return REWARDS | {"objective": {"running": "sum(u**2)", "terminal": "-sum(X)", **keys}}


def test_adam_keeps_to_bounds_and_budgets_and_its_rate_compiles_nothing(monkeypatch):
    data = epijax.run(rewards(optimiser="adam"))
    np.testing.assert_allclose(data.u, BEST, atol=2e-3)
    assert (data.u[0].sel(age="old") == 1.8).all()
    assert data.u[1].integrate("time").sum() <= 2 * (1 + 1e-12)

    monkeypatch.setattr(compiler, "_compile", lambda *_: pytest.fail("it compiled again"))
    monkeypatch.setattr(compiler.cache, "load", lambda *_: None)
    with pytest.warns(RuntimeWarning, match="2 not_converged.*another learning rate"):
        data = epijax.run(rewards(optimiser="adam", learning_rate=1e-6, iterations=50))
    assert (data.status == Status.NOT_CONVERGED).all()
    assert data.u.isnull().all()


def test_a_store_tells_transformations_apart_and_workers_can_be_sent_them():
    def plan(**keys):
        return plan_for(Spec(**rewards(**keys)))[0]

    first, same, other = (plan(optimiser=optax.adam(rate)) for rate in (0.05, 0.05, 0.02))
    assert obstacles_to_resuming(first.attrs, same.attrs) == []
    assert obstacles_to_resuming(first.attrs, other.attrs) == ["the optimiser has changed"]
    assert cloudpickle.loads(cloudpickle.dumps(first.job)).fingerprints == first.job.fingerprints
    recorded = json.loads(plan().attrs["spec"])["objective"]
    assert recorded == {"running": "sum(u**2)", "terminal": "-sum(X)", "iterations": 1000}


@pytest.mark.slow
def test_a_users_own_chain_that_reads_the_value():
    optimiser = optax.chain(optax.clip(0.5), optax.polyak_sgd(0.5, f_min=-1e6))
    np.testing.assert_allclose(epijax.run(rewards(optimiser=optimiser)).u, BEST, atol=2e-3)


@pytest.mark.slow
def test_adam_holds_a_limit_between_the_times():
    objective = {"running": "u", "subject_to": ["I <= 0.1"], "optimiser": "adam"}
    data = epijax.run(SIR | {"time": {"stop": 60, "points": 61}, "objective": objective})
    assert data.objective == pytest.approx(filling_the_box(0.1), rel=5e-3)
    assert solved_finely(data)[1].max() <= 0.1 * (1 + 1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"optimiser": "addam"}, "objective.optimiser: 'addam'.*Did you mean 'adam'"),
        ({"optimiser": "chain"}, "'chain' is not one of the optimisers"),
        ({"optimiser": optax.adam}, "call it"),
        ({"optimiser": 3}, "expected a name"),
        ({"learning_rate": 0.1}, "learning_rate needs an optimiser"),
        ({"optimiser": "adam", "learning_rate": 0}, "learning_rate: must be above 0"),
        ({"optimiser": optax.adam(0.1), "learning_rate": 0.1}, "has its own rate"),
        ({"optimiser": optax.lbfgs()}, "objective.optimiser: .*line search"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        epijax.run(rewards(**keys))
