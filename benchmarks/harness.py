"""Timing entrants against each other."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax import Spec, Status
from epijax.engine.job import Arrays, Runs
from epijax.jobs.planning import plan_for


class Timing(NamedTuple):
    """The last result, the best time, and how much longer the first call took: compiling."""

    result: Any
    seconds: float
    warm_up: float


def race(entrants: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Timing]:
    """The entrants take turns, so that a slow spell of the machine falls on all of them."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    results = {}
    for _ in range(rounds + 1):
        for name, entrant in entrants.items():
            results.pop(name, None)
            start = time.perf_counter()
            results[name] = entrant()
            times[name].append(time.perf_counter() - start)
    return {name: Timing(results[name], min(t), t[0] - min(t)) for name, t in times.items()}


class Engine:
    """A spec's job, called chunk by chunk as the engine calls it, with no store."""

    def __init__(self, spec: Mapping[str, Any], order: np.ndarray | None = None) -> None:
        plan, _ = plan_for(Spec(**spec))
        everything = plan.design.runs(tuple(slice(0, size) for size in plan.design.shape))
        self.runs: Runs = everything if order is None else everything.take(order)
        ends = np.cumsum([plan.chunks.runs(index) for index in range(len(plan.chunks))])
        self._chunks = [self.runs.take(part) for part in np.split(np.arange(ends[-1]), ends[:-1])]
        self._job, self._device = plan.job, plan.devices("cpu")[0]

    def __call__(self) -> list[Arrays]:
        with self._device.computing():
            return [self._job(chunk) for chunk in self._chunks]


def gather(chunks: Sequence[Arrays], names: Sequence[str]) -> np.ndarray:
    """By (run, name, ...)."""
    require(all((chunk["status"] == Status.OK).all() for chunk in chunks), "some runs failed")
    return np.concatenate([np.stack([chunk[name] for name in names], axis=1) for chunk in chunks])


def deviation(found: np.ndarray, reference: np.ndarray) -> float:
    """The largest gap over that compartment's largest value in the run.

    `reference` is by (run, compartment, time); `found` may hold only the first runs or last times.
    """
    reference = reference[: len(found)]
    gaps = abs(found - reference[..., -found.shape[-1] :]).max(axis=-1)
    return float(np.max(gaps / np.maximum(abs(reference).max(axis=-1), 1e-300)))


def require(condition: bool, problem: str) -> None:
    if not condition:
        raise SystemExit(f"the comparison is void: {problem}")


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def rate(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"
