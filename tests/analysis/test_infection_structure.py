"""R0 and Rt however infection is written: seeds, imports, free virus, powers and divisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import InputError, Model, Status
from epijax.analysis.calibration import value_giving_r0
from epijax.numerics.jaxprs.one_sided import jacobian_from_above

GROUPS = list("abcde")
CONTACTS = 0.2 + np.diag([19.8, 2, 2, 2, 2])
SIZES = np.array([1e4, 1e5, 1e5, 1e5, 1e5])
SEEDS = np.array([3000.0, 0, 0, 0, 0])


def by_group(values):
    return {"by": ["group"] * np.ndim(values), "values": np.asarray(values).tolist()}


def spectral_radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


def run_flows(infections, flows, initial, infected=("I",), output=None, **tables):
    """Return the results, by default R0, of a model that is written as flows."""
    model = {"infected": list(infected), "infections": infections, "flows": flows}
    model |= tables.pop("model", {})
    output = output or {"summaries": ["r0"]}
    return epijax.run({"model": model, "initial": initial, "output": output} | tables)


def test_seeds_go_back_to_their_own_group_though_people_age():
    data = run_flows(
        ["S -> E: 0.05*S*(C @ (I/N))"],
        ["E -> I: E/3", "I -> R: I/5"],
        {"S": "N - I", "E": 0, "I": by_group(SEEDS[::-1]), "R": 0},
        ["E", "I"],
        {"summaries": ["r0"], "r0_at": "start"},
        model={"moves": [{"along": "group", "rate": 0.01}]},
        strata={"group": GROUPS},
        parameters={"C": by_group(CONTACTS[::-1, ::-1]), "N": by_group(SIZES[::-1])},
    )
    ageing = 0.01 * (np.diag([1, 1, 1, 1, 0]) - np.eye(5, k=-1))
    stays = np.linalg.inv(np.eye(5) / 5 + ageing) @ np.linalg.inv(np.eye(5) / 3 + ageing) / 3
    new = 0.05 * (SIZES[:, None] * CONTACTS / SIZES)[::-1, ::-1]
    assert data.r0 == pytest.approx(spectral_radius(new @ stays), rel=1e-10)


def test_a_python_field_with_late_seeds_and_a_strain_that_is_on_in_a_narrow_range():
    def infections(t, y, p):
        on = jnp.where((p.k > 5) & (p.k < 5.00001), 20.0, 0.0)
        return {"E": 0.05 * y.S * (CONTACTS @ (y.I / SIZES)), "B": on * y.S * y.B / SIZES}

    def field(t, y, p):
        new = infections(t, y, p)
        stages = {"E": new["E"] - y.E / 3, "I": y.E / 3 - y.I / 5}
        return {"S": -new["E"] - new["B"], "B": new["B"] - y.B, **stages}

    model = Model(
        name="two",
        field=field,
        initial={"S": 0.9 * SIZES - SEEDS, "E": 0, "I": SEEDS, "B": 0.1 * SIZES},
        parameters={"k": 0},
        infected=["E", "I", "B"],
        new_infections=infections,
        strata={"group": GROUPS},
    )
    grid = {"k": [*np.linspace(0, 4, 500), 5.000005, 10]}
    data = epijax.run({"model": model, "grid": grid, "output": {"summaries": ["r0"]}})
    first = spectral_radius(0.25 * CONTACTS)
    np.testing.assert_allclose(data.r0[-3:], [first, 20, first], rtol=1e-10)


def test_a_strain_that_is_on_in_one_scenario_and_an_empty_group():
    data = run_flows(
        ["S -> I: 0.4*S*(C @ (I/N))", "S -> B: on*S*B/N"],
        ["I -> R: I/5", "B -> R: B/5"],
        {"S": by_group([90, 0]), "I": 0, "B": by_group([10, 0]), "R": 0},
        ["I", "B"],
        strata={"group": ["full", "empty"]},
        define={"N": "S + I + B + R"},
        parameters={"C": by_group([[1, 3], [3, 9]]), "on": 0},
        scenarios={"first": {}, "second": {"on": 1.2}, "third": {"on": 0}},
    )
    np.testing.assert_allclose(data.r0, [2, 6, 2], rtol=1e-10)


@pytest.mark.slow
def test_an_empty_group_whose_division_is_guarded():
    data = run_flows(
        ["S -> E: 0.4*S*(C @ where(N > 0, I/N, 0))"],
        ["E -> I: E/3", "I -> R: I/5"],
        {"S": by_group([990, 0]), "E": 0, "I": by_group([10, 0]), "R": 0},
        ["E", "I"],
        {"summaries": ["r0"], "trajectories": ["rt", "S"]},
        strata={"group": ["full", "empty"]},
        define={"N": "S + E + I + R"},
        parameters={"C": by_group([[1, 0.5], [0.5, 9]])},
        time={"stop": 30, "points": 3},
    )
    assert data.r0 == pytest.approx(2, rel=1e-12)
    np.testing.assert_allclose(data.rt, data.S.sel(group="full") / 500, rtol=1e-9)


@pytest.mark.slow
def test_a_closed_population_that_is_all_vaccinated_in_the_end_is_taken_at_its_start():
    data = run_flows(
        ["S -> I: 0.4*S*I/(S + I + R)"],
        ["I -> R: I/5", "S -> R: nu*S"],
        {"S": 27890, "I": 10, "R": 0},
        grid={"nu": np.geomspace(1e-5, 10, 25).tolist()},
    )
    np.testing.assert_allclose(data.r0, 2, rtol=1e-12)


@pytest.mark.parametrize(
    "extra",
    [
        ["S -> I: out*S/(S + I + R)", "-> I: 1e-4*out*(S + R)"],
        ["S ->: out*S/100", "-> I: out*S/100"],
    ],
)
@pytest.mark.slow
def test_infection_from_outside_is_left_out_of_r0_and_kept_in_dfe(extra):
    data = run_flows(
        ["S -> I: 0.4*S*I/1000"],
        ["I -> R: 0.2*I", "-> S: 10", *(f"{c} ->: 0.01*{c}" for c in "SIR"), *extra],
        {"S": 990, "I": 10, "R": 0},
        output={"summaries": ["r0", "dfe"]},
        grid={"out": [0, 5]},
    )
    np.testing.assert_allclose(data.r0, 0.4 / 0.21, rtol=1e-10)
    assert data.dfe_exists.values.tolist() == [1, 0]


def test_an_outside_force_on_a_model_in_shares():
    data = run_flows(
        ["-> I: (0.4*I + out)*(1 - I)"], ["I ->: 0.2*I"], {"I": 0.01}, grid={"out": [0, 1]}
    )
    np.testing.assert_allclose(data.r0, 2, rtol=1e-12)


def test_compartments_that_infect_count_as_infected_and_rt_asks_for_them():
    """Infected cells shed A, which matures into the free virus V. L relapses."""
    flows = ["I -> L: I", "L -> I: 0.1*L", "L ->: 0.1*L", "-> A: 6*I", "A -> V: A", "V ->: 2*V"]
    model = ["S -> I: 0.01*S*V"], flows, {"S": 100, "I": 0, "L": 0, "A": 0, "V": 1e6}
    with pytest.warns(UserWarning, match="[LAV] is counted as infected"):
        assert run_flows(*model).r0 == pytest.approx(6, rel=1e-12)
    with pytest.raises(InputError, match=r"rt: .* add L and A and V to `infected`"):
        run_flows(*model, output={"trajectories": ["rt"]}, time={"stop": 1})


@pytest.mark.slow
def test_free_virus_and_imports_in_a_python_field():
    def field(t, y, p):
        new = (0.01 * y.V + p.out) * y.S
        return {"S": 1 - new - 0.01 * y.S, "I": new - y.I, "V": 6 * y.I - 2 * y.V}

    model = Model(
        name="virus",
        field=field,
        initial={"S": 50, "I": 0, "V": 1e6},
        parameters={"out": 0.05},
        infected=["I"],
        new_infections=lambda t, y, p: {"I": (0.01 * y.V + p.out) * y.S},
    )
    with pytest.warns(UserWarning, match="V is counted as infected"):
        assert epijax.analyse(model, r0_at="rest")["r0"] == pytest.approx(3, rel=1e-10)


def test_powers_and_kinks_at_zero_give_their_limits_from_above():
    with pytest.warns(RuntimeWarning, match="2 undefined"):
        data = run_flows(
            ["S -> I: S*(I**n/(0.5**n + I**n) + max(I, 0) + sqrt(I)*sqrt(I))"],
            ["I ->: 0.5*I + I**k*I"],
            {"S": 1, "I": 0},
            grid={"n": [0.5, 1, 1.01], "k": [0.01, 0]},
        )
    np.testing.assert_allclose(data.r0, [[np.nan] * 2, [8, 4 / 1.5], [4, 2 / 1.5]], rtol=1e-10)
    assert (data.status[0] == Status.UNDEFINED).all()


@pytest.mark.versions
@pytest.mark.parametrize(
    "guarded",
    [
        lambda I: jnp.where(I == 0, 0, I),
        jax.nn.relu,
        lambda I: jax.lax.cond(I > 0, lambda: I, lambda: 0 * I),
        lambda I: jax.lax.map(lambda x: jnp.maximum(x, 0), I[None])[0],
        lambda I: jnp.stack([I, 0 * I]).max(),
    ],
    ids=["equality", "relu", "cond", "map", "max"],
)
def test_a_guard_at_zero_leaves_the_derivative_from_above(guarded):
    jacobian = jacobian_from_above(lambda y: 3 * guarded(y[0, 0])[None, None], jnp.zeros((1, 1)))
    assert jacobian.item() == pytest.approx(3, rel=1e-12)


def test_the_seeds_of_a_strain_that_is_off_in_every_run_are_put_back():
    data = run_flows(
        ["S -> I: 0.6*S*I", "S -> B: beta_B*S*B"],
        ["I ->: 0.2*I", "B ->: 0.2*B"],
        {"S": 0.7, "I": 0.1, "B": 0.2},
        infected=("I", "B"),
        parameters={"beta_B": 0},
    )
    assert data.r0 == pytest.approx(3, rel=1e-10)


def test_r0_is_reached_just_above_that_of_another_strain():
    other, per_unit = np.meshgrid([0.2, 1.5, 1.99, 1.9999], [1e-6, 0.01, 3, 1e4])
    other, per_unit = other.ravel(), per_unit.ravel()
    wanted = jnp.full(other.shape, 2.0)
    beta = value_giving_r0(wanted, lambda beta: jnp.maximum(other, per_unit * beta))
    np.testing.assert_allclose(beta, 2 / per_unit, rtol=1e-9)
    saturating = value_giving_r0(wanted, lambda beta: 2.1 * beta / (per_unit + beta))
    np.testing.assert_allclose(saturating, 20 * per_unit, rtol=1e-9)


def test_r0_with_a_flow_that_is_guarded_where_no_one_is_infected():
    data = run_flows(["S -> I: where(I, 0.6*S*I, 0)"], ["I ->: 0.2*I"], {"S": 1, "I": 0})
    assert data.r0 == pytest.approx(3, rel=1e-10)


@pytest.mark.slow
def test_rt_is_the_same_however_a_division_is_spelt():
    spellings = [
        "S*I*N**(-1)",
        "(1/N)*S*I",
        "S*I*N**-k",
        "inverse*S*I",
        "S*I*exp(-log(N))",
        "S*exp(log(I) - k*log(N))",
        "S*I/sqrt(N)*N**-0.5",
    ]
    mean = f"0.6*({' + '.join(spellings)})/{len(spellings)}"
    data = run_flows(
        [f"S -> I: {mean} + S*I*exp(-I/100)/1000"],
        ["I -> R: I/5"],
        {"S": 700, "I": 300, "R": 0},
        output={"trajectories": ["rt", "S", "I"]},
        define={"N": "S + I + R", "inverse": "N**(-1)"},
        parameters={"k": 1},
        time={"stop": 10, "points": 3},
    )
    np.testing.assert_allclose(data.rt, data.S * (3 + 5 * np.exp(-data.I / 100)) / 1000, rtol=1e-9)


def test_r0_at_the_start_or_at_rest():
    def r0(**key):
        return run_flows(
            ["S -> I: beta*S*I", "V -> I: 0.25*beta*V*I"],
            ["I ->: I", "S -> V: 0.01*S"],
            {"S": 0.9, "V": 0, "I": 0.1},
            output={"summaries": ["r0"], **key},
            parameters={"beta": 2},
        ).r0

    with pytest.warns(UserWarning, match='r0 is 0.5 .* but 2 .*r0_at = "rest".*r0_at = "start"'):
        assert r0() == pytest.approx(0.5)
    assert r0(r0_at="start") == pytest.approx(2)
    with pytest.raises(InputError, match="output: r0_at acts on"):
        r0(r0_at="start", summaries=["dfe"])


@pytest.mark.slow
def test_elasticities_at_the_start():
    """R0 is beta sigma S / ((sigma + mu) (mu + gamma)), in which the births have no part."""
    found = epijax.analyse("seir_holling", ["r0", "r0_sensitivity"], r0_at="start")
    assert found["r0"] == pytest.approx(0.03 * 110 * 1.2 / 1.22 / 0.024)
    np.testing.assert_allclose(found["r0_sensitivity"][:2], [0, 1], atol=1e-12)
