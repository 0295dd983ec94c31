"""Effective draws a second, beside NumPyro's NUTS over diffrax, on one core.

Each side's time has all that it needs for its draws: for epijax the search for the mode, the
tuning and the bands; for NumPyro the warm-up. NumPyro starts from the priors' medians, and
learns a dense mass matrix, as epijax does.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median
from scipy.integrate import odeint

from benchmarks.harness import Engine, heading, race, rate, require, row
from epijax import Status
from epijax.engine import runtime
from epijax.jobs.fit.posterior.chains import effective_size

DATA = Path(__file__).parents[2] / "shared" / "data"


def observations() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The real series if they lie beside the checkout, and else ones made to be like them."""
    if DATA.is_dir():
        read = partial(np.loadtxt, delimiter=",", skiprows=1, unpack=True)
        hare, lynx = read(DATA / "hudson_lynx_hare.csv", usecols=(1, 2))
        return read(DATA / "boarding_school_1978.csv", usecols=1), hare, lynx
    print("\nThe posteriors are of generated data.")
    rng = np.random.default_rng(0)
    ill = odeint(lambda y, t: sir(*y, 1.73, 0.54), [762, 1, 0], np.arange(15))[1:, 1]
    both = odeint(lambda y, t: lotka(*y, 0.55, 0.028, 0.8, 0.024), [34, 6], np.arange(21))
    return rng.negative_binomial(8, 8 / (8 + ill)), *rng.lognormal(np.log(both.T), 0.25)


def sir(S: Any, I: Any, R: Any, beta: Any, gamma: Any) -> tuple[Any, ...]:
    return -beta * S * I / 763, beta * S * I / 763 - gamma * I, gamma * I


def lotka(H: Any, L: Any, alpha: Any, beta: Any, gamma: Any, delta: Any) -> tuple[Any, ...]:
    return (alpha - beta * L) * H, (delta * H - gamma) * L


IN_BED, HARE, LYNX = observations()


class Case(NamedTuple):
    """`tables` lacks only the data. `peer(adjoint)` is the same model for NumPyro."""

    columns: dict[str, np.ndarray]
    tables: dict[str, Any]
    peer: Callable[[diffrax.AbstractAdjoint], None]


def solve(field: Callable[..., Any], start: Any, times: np.ndarray, adjoint: Any) -> jax.Array:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: jnp.stack(field(y))),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        None,
        jnp.asarray(start, float),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        adjoint=adjoint,
        throw=False,
    ).ys.T


def positive(name: str, mean: float, sd: float) -> Any:
    return numpyro.sample(name, dist.TruncatedNormal(mean, sd, low=0))


def school(adjoint: diffrax.AbstractAdjoint) -> None:
    beta, gamma = positive("beta", 2, 1), positive("gamma", 0.4, 0.5)
    size = 1 / numpyro.sample("phi_inv", dist.Exponential(5))
    _, I, _ = solve(lambda y: sir(*y, beta, gamma), [762, 1, 0], np.arange(1.0, 15), adjoint)
    numpyro.sample("in_bed", dist.NegativeBinomial2(I, size), obs=IN_BED)


def pelts(adjoint: diffrax.AbstractAdjoint) -> None:
    alpha, gamma = (positive(name, 1, 0.5) for name in ("alpha", "gamma"))
    beta, delta = (positive(name, 0.05, 0.05) for name in ("beta", "delta"))
    start = [numpyro.sample(f"initial_{name}", dist.LogNormal(np.log(10), 1)) for name in "HL"]
    paths = solve(lambda y: lotka(*y, alpha, beta, gamma, delta), start, np.arange(21.0), adjoint)
    for name, path, seen in zip("hl", paths, (HARE, LYNX), strict=True):
        sd = numpyro.sample(f"sigma_{name}", dist.LogNormal(-1, 1))
        numpyro.sample(name, dist.LogNormal(jnp.log(path), sd), obs=seen)


CASES = {
    "boarding school": Case(
        {"t": np.arange(1, 15), "in_bed": IN_BED},
        {
            "model": {"flows": ["S -> I: beta*S*I/763", "I -> R: gamma*I"]},
            "initial": {"S": 762, "I": 1, "R": 0},
            "observe": {
                "in_bed": {"value": "I", "noise": "negative_binomial", "size": "1/phi_inv"}
            },
            "free": {"beta": [0, 10], "gamma": [0, 5], "phi_inv": [0, 10]},
            "prior": {
                "beta": "normal(2, 1)",
                "gamma": "normal(0.4, 0.5)",
                "phi_inv": "exponential(5)",
            },
        },
        school,
    ),
    "lynx and hare": Case(
        {"t": np.arange(21), "hare": HARE, "lynx": LYNX},
        {
            "model": {
                "flows": ["-> H: alpha*H", "H ->: beta*H*L", "-> L: delta*H*L", "L ->: gamma*L"]
            },
            "initial": {"H": 30, "L": 4},
            "observe": {
                "hare": {"value": "H", "noise": "lognormal", "sd": "sigma_h"},
                "lynx": {"value": "L", "noise": "lognormal", "sd": "sigma_l"},
            },
            "free": {"alpha": [0, 5], "beta": [0, 0.5], "gamma": [0, 5], "delta": [0, 0.5]}
            | dict.fromkeys(["initial.H", "initial.L"], (0.1, 500))
            | dict.fromkeys(["sigma_h", "sigma_l"], (0.01, 10)),
            "prior": dict.fromkeys(["alpha", "gamma"], "normal(1, 0.5)")
            | dict.fromkeys(["beta", "delta"], "normal(0.05, 0.05)")
            | dict.fromkeys(["initial.H", "initial.L"], "lognormal(log(10), 1)")
            | dict.fromkeys(["sigma_h", "sigma_l"], "lognormal(-1, 1)"),
        },
        pelts,
    ),
}


class Result(NamedTuple):
    """The draws by (chain, draw), and the seconds without and with compiling."""

    draws: dict[str, np.ndarray]
    seconds: float
    in_all: float

    @property
    def effective(self) -> float:
        return min(float(effective_size(own)) for own in self.draws.values())


def with_epijax(case: Case, file: Path) -> Result:
    table = np.column_stack([*case.columns.values()])
    np.savetxt(file, table, "%g", ",", header=",".join(case.columns), comments="")
    spec = case.tables | {"data": {"file": file, "time": "t"}, "fit": {"draws": 4000}}
    (timing,) = race({"epijax": Engine(spec)}, rounds=1).values()
    (results,) = timing.result
    require(results["status"][0] == Status.OK, "the posterior did not converge")
    draws = {n.removesuffix("_draws"): a[0] for n, a in results.items() if n.endswith("_draws")}
    return Result(draws, timing.seconds, timing.seconds + timing.warm_up)


def with_numpyro(case: Case, count: int, *, forward: bool) -> Result:
    """It runs once, and JAX says how much of that time went into compiling."""
    spans: list[tuple[float, float]] = []

    def note(event: str, start: float, end: float, **_: object) -> None:
        if "/compile/" in event:
            spans.append((start, end))

    adjoint = diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint()
    kernel = NUTS(
        lambda: case.peer(adjoint),
        dense_mass=True,
        init_strategy=init_to_median,
        forward_mode_differentiation=forward,
    )
    sampler = MCMC(kernel, num_warmup=count // 2, num_samples=count, progress_bar=False)
    jax.monitoring.register_event_time_span_listener(note)
    start = time.perf_counter()
    sampler.run(jax.random.key(0))
    draws = {name: np.asarray(own)[None] for name, own in sampler.get_samples().items()}
    seconds, compiling, covered = time.perf_counter() - start, 0.0, 0.0
    for begin, end in sorted(spans):  # They nest.
        compiling, covered = compiling + max(end - max(begin, covered), 0), max(covered, end)
    return Result(draws, seconds - compiling, seconds)


def check_moments(own: Result, peer: Result) -> None:
    """The means and the spreads, within five standard errors of a mean."""
    error = 5 * np.sqrt(1 / own.effective + 1 / peer.effective)
    for name, draws in own.draws.items():
        shift = (peer.draws[name].mean() - draws.mean()) / draws.std()
        stretch = np.log(peer.draws[name].std() / draws.std())
        require(max(abs(shift), abs(stretch)) < error, f"the moments of {name} differ")


def main(folder: Path, count: int) -> None:
    runtime.prepare()  # The peer gains as much from a loop that is compiled whole.
    jax.config.update("jax_enable_x64", True)
    for name, case in CASES.items():
        own = with_epijax(case, folder / "data.csv")
        peers = {
            f"NumPyro, {mode} mode": with_numpyro(case, count, forward=mode == "forward")
            for mode in ("forward", "reverse")
        }
        for peer in peers.values():
            check_moments(own, peer)
        heading(name, "least effective size", "seconds", "a second", "with compiling")
        speeds = {}
        for entrant, result in (peers | {"epijax": own}).items():
            speeds[entrant] = result.effective / np.array([result.seconds, result.in_all])
            row(entrant, *map(rate, (result.effective, result.seconds, *speeds[entrant])))
        ratios = speeds.pop("epijax") / np.max([*speeds.values()], axis=0)
        row("over the faster mode", "", "", *(f"**{ratio:.3g}** x" for ratio in ratios))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 1000)
