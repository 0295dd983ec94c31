"""R0, equilibria and bifurcations against closed forms, and the papers' errata."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial

import epijax
from epijax import InputError, Model, Status
from epijax.model.builtin import MODELS
from tests.support import reference

I = Polynomial([0, 1])


# Each of these returns R0, and the polynomial whose positive roots are the endemic values of I.
def seiqr(p):
    a, c = p.v + p.delta + p.d_n, p.epsilon * p.delta / (p.epsilon + p.d_n)
    return p.k * p.pi / a / p.m, p.m * p.k * I**2 + (p.m * a - p.k * p.pi) * I - c * p.pi


def holling(p):
    """The polynomial comes from S and E in terms of I, and sigma E = (mu + gamma) I + h."""
    gain, out = p.sigma / (p.sigma + p.mu) * p.beta * p.b, p.mu + p.gamma
    saturation, crowding = 1 + p.delta * I**2, p.mu + (p.mu * p.rho + p.beta) * I
    return gain / (p.mu * out), gain * saturation - (out * saturation + p.alpha * I) * crowding


def convex(p):
    a = p.eta + p.mu + p.d3
    loss = (p.lam + p.mu + p.d2) * (p.mu + p.epsilon + p.gamma + p.d1) / p.lam
    force = p.beta * (1 + p.delta * I)
    return p.beta * p.b / (a * loss), force * p.b - loss * (a + force * I)


def sihqr(p):
    mu, beta, epsilon = (rate**p.order for rate in (p.mu, p.beta, p.epsilon))
    return beta / (epsilon + mu), beta * mu - (epsilon + mu) * (mu + beta * I)


SEIQR_RANGES = {
    "pi": [0.1, 3],
    "alpha": [0, 0.6],
    "beta": [0, 0.6],
    "delta": [0, 0.3],
    "d_n": [0.005, 0.1],
}
CLOSED_FORMS_AND_RANGES = {
    "seiqr": (seiqr, SEIQR_RANGES | {"epsilon": [0, 1], "theta": [0, 1]}),
    "seiqr_fuzzy": (seiqr, SEIQR_RANGES | {"psi": [0, 120], "sigma": [0, 1]}),
    "seir_holling": (
        holling,
        {
            "beta": [1e-5, 0.006],
            "rho": [0, 0.05],
            "delta": [0.01, 1],
            "alpha": [0, 5],
            "gamma": [0, 0.05],
        },
    ),
    "seiqr_convex": (
        convex,
        {"b": [1, 30], "delta": [0, 1.5], "beta": [0.01, 0.3], "lam": [0.1, 1]},
    ),
    "sihqr_fractional": (
        sihqr,
        {"beta": [1, 30], "epsilon": [1, 10], "order": [0.3, 1], "mu": [1e-5, 0.1]},
    ),
}


def eigenvalues(name, y, p):
    """Return the eigenvalues of the reference's Jacobian at `y`, by complex steps."""
    steps = 1e-30j * np.eye(len(y))
    return np.linalg.eigvals([np.imag(reference.FIELDS[name](0, y + s, p)) / 1e-30 for s in steps])


@pytest.mark.parametrize("name", CLOSED_FORMS_AND_RANGES)
def test_a_thousand_random_parameter_sets(name):
    closed_form, ranges = CLOSED_FORMS_AND_RANGES[name]
    extra = {"seiqr_convex": ["bifurcation"], "seiqr_fuzzy": ["dfe", "r0_printed"]}.get(name, [])
    data = epijax.run(
        {
            "model": name,
            "sample": {"method": "lhs", "n": 1000, "seed": 1, "ranges": ranges},
            "output": {"summaries": ["r0", "endemic", *extra], "r0_at": "rest"},
        }
    )
    states = data[[f"{c}_endemic" for c in MODELS[name].compartments]].to_dataarray().values
    counts, infected, stable = set(), data.I_endemic.values, data.endemic_stable.values
    for i in range(1000):
        p = reference.values(name, **{key: data[key].values[i] for key in ranges})
        r0, polynomial = closed_form(p)
        roots = sorted(x.real for x in polynomial.roots() if x.imag == 0 and x.real > 1e-14)
        assert data.r0.values[i] == pytest.approx(r0, rel=1e-10)
        assert data.endemic_count.values[i] == len(roots)
        np.testing.assert_allclose(infected[i, : len(roots)], roots, rtol=1e-8)
        assert np.isnan(infected[i, len(roots) :]).all()
        counts.add(len(roots))
        for branch in range(len(roots)):
            y = states[:, i, branch]
            assert np.abs(reference.FIELDS[name](0, y, p)).max() < 1e-10 * y.max()
            angles = abs(np.angle(eigenvalues(name, y, p)))
            assert stable[i, branch] == (angles > p.order * np.pi / 2).all()
    assert counts == {"seiqr": {1}, "seir_holling": {0, 1, 3}, "seiqr_convex": {0, 1, 2}}.get(
        name, {0, 1}
    )

    p = reference.values(name, **{key: data[key].values for key in ranges})
    if name == "seiqr_convex":  # Erratum: the paper says that it is always forward.
        loss = (p.lam + p.mu + p.d2) * (p.mu + p.epsilon + p.gamma + p.d1) / p.lam
        assert (data.backward_bifurcation == (p.delta * p.b > loss)).all()
    if name == "seiqr_fuzzy":  # Errata: the printed R0 and disease-free point.
        np.testing.assert_allclose(data.r0_printed, p.epsilon * p.k / p.m, rtol=1e-12)
        assert (data.dfe_exists == (p.delta * p.epsilon == 0)).all()
        assert ((data.r0 < 1) & (data.endemic_count == 1)).any()


def analysed(summaries, infections, flows, infected, initial, **tables):
    """Return these summaries of a model that is written as flows."""
    model = {"infected": infected, "infections": infections, "flows": flows}
    output = {"summaries": summaries} | ({"r0_at": "rest"} if "r0" in summaries else {})
    return epijax.run({"model": model, "initial": initial, "output": output} | tables)


def test_equilibria_that_are_about_to_merge_are_told_apart():
    p = reference.values("seiqr_convex", b=20, delta=1)
    loss, a = 2.1, 1.1
    fold = 4 * loss**2 * a / ((p.b - loss) ** 2 + 4 * loss * p.b)
    grid = {"beta": [fold * (1 - 1e-9), fold * (1 + 1e-9), a * loss / p.b]}
    spec = {"model": "seiqr_convex", "parameters": {"b": 20, "delta": 1}, "grid": grid}
    data = epijax.run(spec | {"output": {"summaries": ["endemic"]}})
    assert data.endemic_count.values.tolist() == [0, 2, 1]


def test_a_closed_population_with_waning_and_a_counter():
    data = analysed(
        ["r0", "r0_sensitivity", "dfe", "endemic", "bifurcation"],
        ["S -> E: beta*S*I/(S + E + I + R)"],
        ["E -> I: 0.5*E", "I -> R: gamma*I", "R -> S: 0.01*R", "-> cases: 0.5*E"],
        ["E", "I"],
        {"S": 900, "E": 60, "I": 40, "R": 0, "cases": 0},
        parameters={"beta": 1, "gamma": 0.2},
        grid={"beta": [0.1, 0.6, 2e5]},
    )
    np.testing.assert_allclose(data.r0, data.beta / 0.2, rtol=1e-12)
    np.testing.assert_allclose(data.r0_sensitivity, [[1, -1]] * 3, rtol=1e-7)
    np.testing.assert_allclose(data.S_dfe, 1000, rtol=1e-12)
    assert data.dfe_stable.values.tolist() == [1, 0, 0]
    assert data.endemic_count.values.tolist() == [0, 1, 1]
    np.testing.assert_allclose(
        data.I_endemic[1:, 0], 1000 * (1 - 1 / data.r0[1:]) / 21.4, rtol=1e-9
    )
    assert (data.endemic_stable[1:, 0] == 1).all()
    assert (data.backward_bifurcation == 0).all()


def test_hosts_without_births_and_vectors_with_logistic_ones():
    data = analysed(
        ["r0", "r0_sensitivity"],
        ["S -> I: a*S*W/1000", "V -> W: a*V*I/1000"],
        ["I -> R: 0.1*I", "-> V: 0.3*(V + W)", "V ->: V*(V + W)/K", "W ->: W*(V + W)/K"],
        ["I", "W"],
        {"S": 790, "I": 10, "R": 200, "V": 3, "W": 1},
        parameters={"a": 0.25, "K": 10_000},
    )
    assert data.r0 == pytest.approx(np.sqrt(0.25 * 0.8 / 0.3 * 0.25 * 3 / 0.1), rel=1e-11)
    np.testing.assert_allclose(data.r0_sensitivity, [1, 0.5], rtol=1e-8)


def test_the_bifurcation_of_a_leaky_vaccine_with_two_sources_of_infection():
    data = analysed(
        ["bifurcation"],
        ["S -> I: S*I", "V -> I: leak*V*I"],
        ["I -> S: c*I", "S -> V: phi*S", "V -> S: 0.02*V"],
        ["I"],
        {"S": 0.9, "V": 0, "I": 0.1},
        sample={"n": 128, "ranges": {"leak": [0.01, 0.9], "phi": [0.01, 0.5], "c": [0.05, 2]}},
    )
    leak, phi, c = data.leak, data.phi, data.c
    # At rest, c / scale = S + leak V with V = phi (1 - I) / (0.02 + phi + leak scale I). The
    # bifurcation is backward if the right side rises with I at I = 0.
    scale = c * (0.02 + phi) / (0.02 + leak * phi)
    slope = -1 + (1 - leak) * phi / (0.02 + phi) * (1 + leak * scale / (0.02 + phi))
    assert ((slope > 0) == data.backward_bifurcation).all()
    assert 0 < data.backward_bifurcation.mean() < 1


def test_two_strains_alone_and_together():
    """With superinfection, each strain has an equilibrium, and so do both."""
    with pytest.warns(UserWarning, match="cannot vouch for its count in 1 of 1 runs"):
        data = analysed(
            ["endemic"],
            ["S -> A: 3*S*A", "S -> B: 20*S*B"],
            ["B -> A: 2*A*B", "-> S: 1", "S ->: S", "A ->: A", "B ->: B"],
            ["A", "B"],
            {"S": 1, "A": 0.1, "B": 0.1},
        )
    both = np.linalg.solve([[3, 0, 2], [20, -2, 0], [1, 1, 1]], [1, 1, 1])
    found = data[["S_endemic", "A_endemic", "B_endemic"]].to_dataarray().values.T
    assert data.endemic_count == 3
    np.testing.assert_allclose(found[:3], [[1 / 3, 2 / 3, 0], both, [0.05, 0, 0.95]], atol=1e-10)
    assert data.endemic_stable.values[:3].tolist() == [0, 1, 0]


@pytest.mark.slow
def test_a_continuum_of_equilibria_is_marked():
    with pytest.warns(RuntimeWarning, match="continuum"):
        data = analysed(
            ["endemic"],
            ["S -> I: S*I"],
            ["I -> S: 0.5*I", "-> S: mu", "S ->: mu*S", "I ->: mu*I"],
            ["I"],
            {"S": 0.9, "I": 0.1},
            grid={"mu": [0, 0.1]},
        )
    assert data.status.values.tolist() == [Status.UNDEFINED, Status.OK]
    assert data.I_endemic[1, 0] == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({}, "which compartments are infected"),
        ({"infected": ["I"]}, "which flows are new infections"),
    ],
)
def test_what_the_model_does_not_declare_is_refused(model, words):
    spec = reference.sir_spec(model={"flows": ["S -> I: beta*S*I", "I ->: I"]} | model)
    with pytest.raises(InputError, match=words):
        epijax.run(spec | {"output": {"summaries": ["r0"]}})


def test_erratum_table_3_of_khan_et_al_comes_from_other_values():
    values = {"mu": 0.03, "gamma": 0.05, "d1": 0.25, "epsilon": 0.02, "lam": 0.06}
    values |= {"d2": 0.55, "d3": 0.15, "eta": 0.003}
    printed = {"gamma": -0.1428571429, "lam": 0.9062499999, "mu": -0.2965237119, "b": 1}
    for parameters, agrees in (
        (values, True),
        ({k: MODELS["seiqr_convex"].defaults[k] for k in values}, False),
    ):
        found = epijax.analyse(
            "seiqr_convex", ["r0_sensitivity"], parameters=parameters, r0_at="rest"
        )
        found = dict(zip(MODELS["seiqr_convex"].parameters, found["r0_sensitivity"], strict=True))
        assert np.allclose([found[k] for k in printed], list(printed.values()), 1e-8) == agrees


def test_erratum_the_death_rate_jumps_at_psi_0():
    below, at = (
        epijax.analyse("seiqr_fuzzy", "d_c", parameters={"psi": x}) for x in (100 - 1e-9, 100)
    )
    assert at["d_c"] - below["d_c"] == pytest.approx((1 - 0.2) * 0.02)


def test_r0_of_a_python_model_under_jit_vmap_and_grad():
    model = Model(
        name="sir",
        field=lambda t, y, p: {
            "S": 1 - p.mu * y.S - p.beta * y.S * y.I,
            "I": (p.beta * y.S - 2) * y.I,
        },
        initial={"S": 1, "I": 1},
        parameters={"beta": 3, "mu": 1},
        infected=["I"],
        new_infections=lambda t, y, p: {"I": p.beta * y.S * y.I},
    )
    mu = jnp.array([1e-4, 0.5])
    r0 = jax.value_and_grad(lambda mu: epijax.analyse(model, parameters={"mu": mu})["r0"])
    np.testing.assert_allclose(jax.jit(jax.vmap(r0))(mu), [1.5 / mu, -1.5 / mu**2], rtol=1e-9)


@pytest.mark.slow
def test_seiqr_as_a_python_field():
    """With no flows to read, probes must find that E -> I is infection from outside."""

    def field(t, y, p):
        rates = reference.seiqr(t, [y.S, y.E, y.I, y.Q, y.R], p)
        return dict(zip("SEIQR", rates, strict=True))

    p = reference.values("seiqr")
    model = Model(
        name="seiqr",
        field=field,
        initial=MODELS["seiqr"].initial,
        parameters={name: value for name, value in vars(p).items() if name != "order"},
        infected=["I", "Q"],
        new_infections=lambda t, y, p: {"I": p.k * y.S * y.I},
    )
    output = {"summaries": ["r0", "dfe", "endemic"], "r0_at": "rest"}
    data = epijax.run({"model": model, "grid": {"pi": [0.1, 3]}, "output": output})
    for pi in data.pi.values:
        run = data.sel(pi=pi)
        r0, polynomial = seiqr(reference.values("seiqr", pi=pi))
        assert run.r0 == pytest.approx(r0, rel=1e-10)
        assert (run.dfe_exists, run.endemic_count, run.endemic_complete) == (0, 1, 1)
        assert run.I_endemic[0] == pytest.approx(polynomial.roots().max(), rel=1e-8)
