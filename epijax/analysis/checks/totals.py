"""Finding totals of initial values, such as `N = "S + I + R"`, that the model does not conserve.

In the [parameters] table of the user's input file, such a total is computed once, at t = 0. If
births or deaths then change the sum, the user probably wanted an N that follows the state, and
`jobs/preparation.py` warns of it. A *run* is one set of the model's values, and a *key* is the name
of one value, such as `N` or `initial.S`.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from epijax.analysis.checks.trials import values_within
from epijax.compile.compiler import compile_kernel
from epijax.dynamics.block import Block
from epijax.dynamics.problem import Problem
from epijax.expressions.formula import Formula
from epijax.model.instance import Values, initial_key, name_of
from epijax.model.ranges import Probes


def unconserved_totals(problem: Problem, spans: Probes, totals: Mapping[str, Formula]) -> list[str]:
    """Return the keys of the `totals` that change as the model runs.

    A total changes if the rates of its compartments do not cancel. That is tested in one trial run,
    with the people spread at random over those compartments, since some of them may start empty.

    Args:
        spans: For each value that differs between runs, numbers that span its range.
        totals: Sums of initial values, by the key of the parameter that each defines.
    """
    # 0.618 of the way along each span is unlikely to be a point where rates cancel by chance.
    values = values_within(problem.equations.system, spans, 0.618)
    with jax.enable_x64(True):
        start, _ = compile_kernel(f"{__name__}:initial_state_and_rates", problem, values)(values)
        found = []
        for key, total in totals.items():
            parts = [np.asarray(start[name_of(name)]) for name in total.names]
            mixed = {initial_key(name): np.asarray(value) for name, value in start.items()}
            if len({part.shape for part in parts}) == 1:  # Shuffle the people, and keep the total.
                shares = np.random.default_rng(0).dirichlet(np.full(len(parts), 5))
                mixed |= {
                    name: share * sum(parts)
                    for name, share in zip(total.names, shares, strict=True)
                }
            _, rates = compile_kernel(
                f"{__name__}:initial_state_and_rates", problem, values | mixed
            )(values | mixed)
            net, gross = (
                total.evaluate({name: f(rates[name_of(name)]) for name in total.names}, np)
                for f in (np.asarray, np.abs)
            )
            if np.any(abs(net) > 1e-9 * gross):
                found.append(key)
    return found


def initial_state_and_rates(problem: Problem, values: Values) -> tuple[Values, Values]:
    """Return one run's initial state and its rates there, each by compartment."""
    block = Block.from_problem(problem, values, 1)
    rates = block.rates(jnp.zeros(()), block.initial)
    return block.equations.split_state(block.initial), block.equations.split_state(rates)
