"""The built-in models' equations in plain NumPy, and SciPy's solutions, as independent oracles."""

import tomllib
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

import epijax
from epijax.model.builtin import MODELS


def values(name, **overrides):
    p = SimpleNamespace(**(MODELS[name].defaults | overrides))
    if name.startswith("seiqr") and name != "seiqr_convex":
        p.k = (1 - p.alpha) * (1 - p.beta) * (1 - p.gamma)
        if name == "seiqr_fuzzy":
            load, low = p.psi / p.psi_0, p.psi < p.psi_0
            p.epsilon = p.k * np.clip((p.psi - p.psi_min) / (p.psi_0 - p.psi_min), 0, 1)
            p.d_c = p.d_c0 + (1 - p.sigma) * np.where(low, (1 - p.phi - p.d_c0) * load, 1 - p.phi)
            saturated = p.theta_0 * (1 - p.sigma) + p.sigma
            p.theta = np.where(low, (p.theta_0 - 1) * (1 - p.sigma) * load + 1, saturated)
        p.v = p.alpha + p.beta + p.gamma
        p.m = p.d_n + p.d_c + p.sigma + p.theta + p.phi + p.omega
    return p


def seiqr(t, y, p):
    S, E, I, Q, R = y
    return [
        p.pi - p.k * S * I - (p.v + p.delta + p.d_n) * S,
        p.delta * S - (p.epsilon + p.d_n) * E,
        p.k * S * I + p.epsilon * E - p.m * I,
        p.omega * I - (p.tau + p.d_n) * Q,
        p.v * S + (p.sigma + p.theta + p.phi) * I + p.tau * Q - p.d_n * R,
    ]


def seir_holling(t, y, p):
    S, E, I, R = y
    f, h = p.beta * S * I / (1 + p.rho * I), p.alpha * I * I / (1 + p.delta * I * I)
    return [
        p.b - f - p.mu * S,
        f - (p.sigma + p.mu) * E,
        p.sigma * E - (p.mu + p.gamma) * I - h,
        p.gamma * I - p.mu * R + h,
    ]


def seiqr_convex(t, y, p):
    S, E, I, Q, R = y
    f = p.beta * S * I * (1 + p.delta * I)
    return [
        p.b - f - (p.eta + p.mu + p.d3 + p.u1) * S,
        f - (p.lam + p.mu + p.d2 + p.u1) * E,
        p.lam * E - (p.mu + p.epsilon + p.gamma + p.d1 + p.u1 + p.u2) * I,
        p.d3 * S + p.d2 * E + (p.d1 + p.u2) * I - (p.mu + p.tau + p.u1) * Q,
        p.eta * S + p.tau * Q + p.gamma * I + p.u1 * (S + E + I + Q) - p.mu * R,
    ]


def sihqr_fractional(t, y, p):
    S, I, H, Q, R = y
    mu, beta, epsilon, tau, gamma = (x**p.order for x in (p.mu, p.beta, p.epsilon, p.tau, p.gamma))
    return [
        mu - beta * S * I - mu * S,
        beta * S * I - (epsilon + mu) * I,
        p.u * epsilon * I - (tau + mu) * H,
        (1 - p.u) * epsilon * I - (gamma + mu) * Q,
        tau * H + gamma * Q - mu * R,
    ]


FIELDS = {
    "seiqr": seiqr,
    "seiqr_fuzzy": seiqr,
    "seir_holling": seir_holling,
    "seiqr_convex": seiqr_convex,
    "sihqr_fractional": sihqr_fractional,
}


def solve(field, y0, times, *args, method="LSODA", atol=1e-20):
    """Shape (compartments, times)."""
    done = solve_ivp(
        field, (times[0], times[-1]), y0, method, times, args=args, rtol=1e-11, atol=atol
    )
    assert done.success
    return done.y


def solve_builtin(name, times, **overrides):
    y0 = list(MODELS[name].initial.values())
    return solve(FIELDS[name], y0, times, values(name, **overrides))


def sir(t, y, beta, gamma):
    return [-beta * y[0] * y[1], beta * y[0] * y[1] - gamma * y[1], gamma * y[1]]


def sir_spec(**tables):
    return {
        "model": {
            "infected": ["I"],
            "infections": ["S -> I: beta*S*I"],
            "flows": ["I -> R: gamma*I"],
        },
        "parameters": {"beta": 0.3, "gamma": 0.1},
        "initial": {"S": 0.99, "I": 0.01, "R": 0},
        "time": {"stop": 100, "points": 11},
    } | tables


def toml(*texts):
    """A spec from pieces of TOML. A later piece's keys replace an earlier one's."""
    spec = {}
    for text in texts:
        for name, table in (tomllib.loads(text) if isinstance(text, str) else text).items():
            mergeable = isinstance(table, dict) and isinstance(spec.get(name, {}), dict)
            spec[name] = spec.get(name, {}) | table if mergeable else table
    return spec


def failing(spec, match="runs failed"):
    import pytest  # Not at the top: the benchmarks use this module, and do not install pytest.

    with pytest.warns(RuntimeWarning, match=match):
        return epijax.run(spec)
