"""Seeded random models of an endemic infection, and their R0 and equilibria by NumPy and SciPy.

Nothing here uses epijax's analysis. A model is a list of flows whose rates are Python expressions,
which the spec's own arithmetic reads alike.
"""

import random
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

import epijax


class Flow(NamedTuple):
    """`outside` is a further part of the rate, which does not vanish with the infected."""

    source: str
    target: str
    rate: str
    is_infection: bool = False
    outside: str = ""

    @property
    def whole_rate(self):
        return f"{self.rate} + {self.outside}" if self.outside else self.rate


@dataclass
class Endemic:
    """A model, and the ranges that its parameters are sampled from."""

    flows: list[Flow] = field(default_factory=list)
    initial: dict[str, float] = field(default_factory=dict)
    infected: list[str] = field(default_factory=list)
    ranges: dict[str, list[float]] = field(default_factory=dict)
    closed: bool = False
    strains: int = 1

    def spec(self, runs, *, in_python=False):
        sample = {"method": "lhs", "n": runs, "ranges": self.ranges}
        output = {"summaries": ["r0", "endemic"], "r0_at": "rest"}
        if in_python:
            return {"model": self._in_python(), "sample": sample, "output": output}
        model = {"infected": self.infected, "infections": [], "flows": []}
        for flow in self.flows:
            text = f"{flow.source} -> {flow.target}: {flow.whole_rate}"
            model["infections" if flow.is_infection else "flows"].append(text)
        return {"model": model, "initial": self.initial, "sample": sample, "output": output}

    def _in_python(self):
        def function(flows, names):
            def rates(t, y, p):
                scope = {c: y[c] for c in self.initial} | {name: p[name] for name in self.ranges}
                changes = self._changes(flows, scope, outside=True)
                return {name: changes[name] for name in names}

            return rates

        return epijax.Model(
            name="generated",
            field=function(self.flows, self.initial),
            initial=self.initial,
            parameters={name: low for name, (low, _) in self.ranges.items()},
            infected=self.infected,
            new_infections=function([f for f in self.flows if f.is_infection], self.infected),
        )

    def _changes(self, flows, scope, *, outside):
        changes = dict.fromkeys([*self.initial, ""], 0.0)
        for flow in flows:
            rate = _evaluate(flow.whole_rate if outside else flow.rate, scope)
            changes[flow.source] = changes[flow.source] - rate
            changes[flow.target] = changes[flow.target] + rate
        return changes

    def rates(self, y, values, flows=None, *, outside=True):
        scope = values | dict(zip(self.initial, y, strict=True))
        changes = self._changes(self.flows if flows is None else flows, scope, outside=outside)
        return np.array([changes[name] + 0 * y[0] for name in self.initial])

    def jacobian(self, y, values, flows=None, *, outside=True):
        steps = y[:, None] + 1e-30j * np.eye(len(y))
        return self.rates(steps, values, flows, outside=outside).imag / 1e-30

    def r0(self, values):
        """The spectral radius of the next-generation matrix, at the end of a long integration."""
        infected = np.isin(list(self.initial), self.infected)
        start = np.zeros(len(infected))
        for name, count in self.initial.items():  # The seeds go back to their own group.
            if not name.startswith("W"):
                home = f"S{name[-1]}" if name in self.infected else name
                start[list(self.initial).index(home)] += count

        def rates(_, y):
            return np.where(infected, 0, self.rates(y * ~infected, values, outside=False))

        free = solve_ivp(rates, (0, 1e5), start, "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]
        new, whole = (
            self.jacobian(free, values, flows, outside=False)[np.ix_(infected, infected)]
            for flows in ([flow for flow in self.flows if flow.is_infection], self.flows)
        )
        return abs(np.linalg.eigvals(new @ np.linalg.inv(new - whole))).max()

    def equilibria(self, values, starts):
        """Those with infection that Powell's method finds from random starts."""
        names, rng, found = list(self.initial), np.random.default_rng(0), []
        infected, size = np.isin(names, self.infected), self.size

        def equations(y):
            rates = self.rates(y, values)
            for group in self.closed_groups:
                rates[group.argmax()] = (y - self.start)[group].sum()
            return rates

        for _ in range(starts):
            guess = size * rng.dirichlet(np.ones(len(names)))
            guess[infected] *= 10 ** rng.uniform(-3, 0)
            guess[np.char.startswith(names, "W")] *= 1e6
            y = root(equations, guess, tol=1e-13).x
            is_new = not any(np.allclose(y, other, 1e-5, 1e-8 * size) for other in found)
            valid = y.min() > -1e-10 * size and y[infected & self.people].sum() > 1e-7 * size
            if is_new and valid and self.is_equilibrium(y, values):
                found.append(y)
        return found

    def is_equilibrium(self, y, values):
        turnover = abs(self.jacobian(y, values)) @ abs(y) + 1e-4 * self.size
        kept = all(
            abs((y - self.start)[own].sum()) < 1e-9 * self.size for own in self.closed_groups
        )
        return kept and (abs(self.rates(y, values)) <= 1e-9 * turnover).all()

    @property
    def people(self):
        return ~np.char.startswith(list(self.initial), "W")

    @property
    def closed_groups(self):
        groups = [self.people & np.char.endswith(list(self.initial), g) for g in "ab"]
        return [group for group in groups if self.closed and group.any()]

    @property
    def start(self):
        return np.array(list(self.initial.values()))

    @property
    def size(self):
        return self.start[self.people].sum()


_COMPILED = {}


def _evaluate(text, scope):
    if text not in _COMPILED:
        _COMPILED[text] = compile(text, "rate", "eval")
    return eval(_COMPILED[text], {}, scope)


def generate(seed):
    """One or two groups, with any of a latent stage, a leaky vaccine, reinfection and so on."""
    rng = random.Random(seed)

    def has(chance):
        return rng.random() < chance

    groups, size = "ab"[: rng.choice([1, 1, 2])], rng.choice([1, 1e3, 1e7])
    latent, vaccine, reservoir, imports = has(0.6), has(0.35), has(0.25), has(0.25)
    reinfection, convex, treatment = latent and has(0.5), has(0.25), has(0.3)
    model = Endemic(closed=has(0.25), strains=1 + (len(groups) == 1 and not imports and has(0.35)))
    model.ranges = {"beta": [0.05, 2.5], "gamma": [0.2, 1], "waning": [0.005, 0.2]}
    flows, stages = model.flows, ["E", "I"] if latent else ["I"]
    kinds = ["S", *["V"] * vaccine, *stages, *["J"] * (model.strains - 1), "R"]
    model.infected = [kind + g for g in groups for kind in kinds if kind in "EIJ"]
    model.initial = {kind + g: 0.0 for g in groups for kind in kinds}
    everyone = " + ".join(model.initial)
    share = rng.choice([f"/{size}", f"/({everyone})", f"*({everyone})**(-1)"])
    for g in groups:
        model.initial[f"S{g}"] = size * rng.uniform(0.5, 0.9) / len(groups)
        model.initial[rng.choice(stages) + g] = size * 0.05
        contacts = " + ".join(f"{1 if h == g else rng.uniform(0.05, 0.5):.3f}*I{h}" for h in groups)
        force = f"beta*({contacts}){share}" + f"*(1 + 12*I{g}/{size})" * convex
        force = f"({force} + 0.2*Wa/({1e6 * size} + Wa))" if reservoir else force
        outside = rng.choice([f"0.002*S{g}", f"{0.002 * size}*S{g}{share}"]) * imports
        flows.append(Flow(f"S{g}", stages[0] + g, f"{force}*S{g}", True, outside))
        if vaccine:
            flows.append(Flow(f"V{g}", stages[0] + g, f"0.25*{force}*V{g}", True))
            flows += [Flow(f"S{g}", f"V{g}", f"0.1*S{g}"), Flow(f"V{g}", f"S{g}", f"0.01*V{g}")]
        if latent:
            onset = f"(0.02 + 2*{force})" if reinfection else "0.4"
            flows.append(Flow(f"E{g}", f"I{g}", f"{onset}*E{g}"))
        treated = f" + 0.8*I{g}/(1 + 60*I{g}/{size})" * treatment
        flows.append(Flow(f"I{g}", f"R{g}", f"gamma*I{g}{treated}"))
        flows.append(Flow(f"R{g}", f"S{g}", f"waning*R{g}"))
        if model.strains == 2:  # The second strain partly escapes immunity.
            model.ranges["second"] = [0.2, 1.5]
            flows.append(Flow("Sa", "Ja", f"second*Ja*Sa{share}", True))
            flows.append(Flow("Ra", "Ja", f"0.7*second*Ja*Ra{share}", True))
            flows.append(Flow("Ja", "Sa", "0.45*Ja"))
        if not model.closed:
            flows.append(Flow("", f"S{g}", f"{0.02 * size / len(groups)}"))
            flows += [Flow(kind + g, "", f"0.02*{kind}{g}") for kind in kinds]
    if reservoir:
        model.initial["Wa"] = 1e4 * size
        model.infected.append("Wa")
        flows += [Flow("", "Wa", "1e6*Ia"), Flow("Wa", "", "0.5*Wa")]
    return model
