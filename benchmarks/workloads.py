"""The ordinary-equation workloads, each as a spec and as plain equations for the peers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np

from epijax.model.builtin import MODELS
from tests.support import reference

LIMIT = 1e-5
TIMES = np.linspace(0, 200, 101)


@dataclass(frozen=True)
class Workload:
    """`parameters` turns the swept values into all that `field(t, y, p)` reads.

    A large model has the field a second time for heyoka, which then runs in its compact mode.
    """

    spec: Mapping[str, Any]
    initial: Mapping[str, float]
    field: Callable[[Any, Sequence[Any], Any], Sequence[Any]]
    parameters: Callable[..., SimpleNamespace]
    final_only: bool = False
    shuffled: bool = False
    symbolic: Callable[[Any, Sequence[Any], Any], Sequence[Any]] | None = None


def span(start: float, stop: float, num: int, scale: str = "linear") -> dict[str, Any]:
    return {"start": start, "stop": stop, "num": num, "scale": scale}


def _builtin(name: str, grid: Mapping[str, Any]) -> Workload:
    spec = {"model": name, "grid": grid, "time": {"stop": 200, "points": 101}}
    return Workload(
        spec,
        MODELS[name].initial,
        reference.FIELDS[name],
        lambda **swept: reference.values(name, **swept),
    )


def holling(side: int) -> Workload:
    grid = {
        "beta": span(1e-4, 0.1, side, "log"),
        "alpha": span(0, 2, side),
        "rho": span(0, 0.5, side),
    }
    return _builtin("seir_holling", grid)


def _stages() -> Workload:
    """SEIR with 8 latent and 10 infectious stages."""
    names = ["S", *(f"E{i}" for i in range(8)), *(f"I{i}" for i in range(10)), "R"]
    flows = [f"S -> E0: beta*S*({' + '.join(names[9:19])})"]
    flows += [
        f"{a} -> {b}: {'8*sigma' if a[0] == 'E' else '10*gamma'}*{a}"
        for a, b in pairwise(names[1:])
    ]
    initial = dict.fromkeys(names, 0.0) | {"S": 0.999, "I0": 0.001}

    def field(t: Any, y: Sequence[Any], p: Any) -> list[Any]:
        moving = [p.beta * y[0] * sum(y[10:19], y[9])]
        moving += [8 * p.sigma * x for x in y[1:9]] + [10 * p.gamma * x for x in y[9:19]]
        return [-moving[0], *(into - out for into, out in pairwise(moving)), moving[-1]]

    grid = {"beta": span(0.1, 1, 16), "sigma": span(0.1, 0.5, 16), "gamma": span(0.05, 0.3, 16)}
    spec = {"model": {"flows": flows}, "initial": initial, "grid": grid, "time": {"stop": 200}}
    return Workload(spec, initial, field, SimpleNamespace)


def aged(ages: int, side: int) -> Workload:
    """SEIR in ten million people, with dense contacts of spectral radius 1."""
    age = np.linspace(0, 1, ages)
    people = np.exp(-(age**2)) * 1e7 / np.exp(-(age**2)).sum()
    contacts = (0.1 + np.exp(-((6 * (age[:, None] - age)) ** 2))) * people
    contacts /= abs(np.linalg.eigvals(contacts)).max()
    seed, weights = 10.0 * (np.arange(ages) == ages // 3), contacts / people

    def rates(new: Any, e: Any, i: Any, p: Any) -> np.ndarray:
        return np.concatenate([-new, new - e * p.sigma, e * p.sigma - i * p.gamma, i * p.gamma])

    def field(t: Any, y: Any, p: Any) -> Any:
        s, e, i, _ = y.reshape(4, -1)
        return rates(p.beta * s * (weights @ i), e, i, p)

    def symbolic(t: Any, y: Any, p: Any) -> Any:
        import heyoka as hy

        s, e, i, _ = np.array(y).reshape(4, -1)
        force = np.array(
            [hy.sum([w * x for w, x in zip(row, i, strict=True)]) for row in weights.tolist()]
        )
        return rates(s * force * p.beta, e, i, p)

    spec = {
        "model": {
            "flows": ["S -> E: beta*S*(C @ (I/N))", "E -> I: sigma*E", "I -> R: gamma*I"],
        },
        "strata": {"age": [*map(str, range(ages))]},
        "parameters": {
            "N": {"by": "age", "values": people.tolist()},
            "C": {"by": ["age", "age"], "values": contacts.tolist()},
        },
        "initial": {"S": "N - I", "E": 0, "I": {"by": "age", "values": seed.tolist()}, "R": 0},
        "grid": {
            "beta": span(0.2, 1, side),
            "sigma": span(0.1, 0.5, side),
            "gamma": span(0.1, 0.3, side),
        },
        "time": {"stop": 200, "points": 101},
    }
    start = np.concatenate([people - seed, 0 * seed, seed, 0 * seed])
    initial = {f"y{row}": value for row, value in enumerate(start)}
    return Workload(spec, initial, field, SimpleNamespace, symbolic=symbolic)


W1 = holling(32)
WORKLOADS = {
    "W1": W1,
    "W2": replace(
        W1,
        spec={**W1.spec, "output": {"summaries": [f"{c}_final" for c in "SEIR"]}},
        final_only=True,
    ),
    "W3": replace(W1, shuffled=True),
    "virus load": _builtin(
        "seiqr_fuzzy",
        {"psi": span(0, 200, 32), "beta": span(0, 0.5, 32), "alpha": span(0, 0.5, 32)},
    ),
    "20 stages": _stages(),
}
