"""Looking at a model's rates in made-up states, to learn what its text does not say."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from epijax.analysis.checks.trials import values_within
from epijax.compile.compiler import bind
from epijax.dynamics.block import Block
from epijax.dynamics.problem import Problem
from epijax.expressions.formula import Formula
from epijax.model.instance import Values, initial_key, name_of
from epijax.model.ranges import Probes


def drifting(problem: Problem, spans: Probes, totals: Mapping[str, Formula]) -> list[str]:
    """Those of the `totals` of initial values that do not stay as they began."""
    values = values_within(problem.equations.system, spans, 0.618)
    with jax.enable_x64(True):
        start, _ = bind(f"{__name__}:at_start", problem, values)(values)
        found = []
        for key, total in totals.items():
            parts = [np.asarray(start[name_of(name)]) for name in total.names]
            mixed = {initial_key(name): np.asarray(value) for name, value in start.items()}
            if len({part.shape for part in parts}) == 1:  # People are moved, and the total kept.
                shares = np.random.default_rng(0).dirichlet(np.full(len(parts), 5))
                mixed |= {
                    name: share * sum(parts)
                    for name, share in zip(total.names, shares, strict=True)
                }
            _, rates = bind(f"{__name__}:at_start", problem, values | mixed)(values | mixed)
            net, gross = (
                total.evaluate({name: f(rates[name_of(name)]) for name in total.names}, np)
                for f in (np.asarray, np.abs)
            )
            found += [key] * bool(np.any(abs(net) > 1e-9 * gross))
    return found


def at_start(problem: Problem, values: Values) -> tuple[Values, Values]:
    block = Block.of(problem, values, 1)
    rates = block.rates(jnp.zeros(()), block.initial)
    return block.equations.split(block.initial), block.equations.split(rates)
