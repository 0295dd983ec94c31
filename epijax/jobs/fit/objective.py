"""The loss at a block of points, with its slopes. Descents and chains both follow it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.dynamics.block import Block
from epijax.dynamics.request import Differentiation
from epijax.jobs.fit.likelihood import TERMS
from epijax.jobs.fit.problem import DISPERSION, FitProblem, Levels
from epijax.model.instance import Values
from epijax.numerics.shapes import Codes, Mask, PerRun, Scalar
from epijax.optimise.descend import Points
from epijax.solve.integrate import integrate
from epijax.solve.outputs import Outputs

Rows = Float[Array, "rows runs"]
"""Series by series: the mean of each observation, then any argument of its noise."""


class Evaluation(NamedTuple):
    """The loss includes the priors' part.

    Attributes:
        pull: The loss's derivative in the `rows`. `expected` and `guiding` are as in `Terms`.
        bend: The second derivative of the priors' part along each coordinate, and `lean` its first.
    """

    loss: PerRun
    gradient: Points
    status: Codes
    levels: Levels
    rows: Rows
    slopes: Float[Array, "coordinates rows runs"]
    pull: Rows
    expected: Rows
    guiding: Rows
    lean: Points
    bend: Points


def solve_series(
    fit: FitProblem, overrides: Values, x: Points, active: Mask, mode: Differentiation
) -> tuple[Levels, Codes]:
    block = Block.for_derivatives(fit.problem, {**overrides, **_free(fit, x)}, len(active))
    outputs = Outputs(tuple(output for series in fit.series for output in series.outputs))
    outcome = integrate(fit.method, block, fit.times, outputs.request(mode), active)
    return outputs.read(block, fit.times[-1], outcome), outcome.status


def evaluate_loss(fit: FitProblem, overrides: Values, x: Points, active: Mask) -> Evaluation:
    def predict(x: Points) -> tuple[Rows, tuple[Levels, Codes]]:
        levels, status = solve_series(fit, overrides, x, active, "forward")
        return _rows(fit, levels, x), (levels, status)

    def along(direction: Points) -> tuple[Rows, Rows, tuple[Levels, Codes]]:
        return jax.jvp(predict, (x,), (direction,), has_aux=True)

    basis = jnp.broadcast_to(jnp.eye(x.shape[1])[:, None], (x.shape[1], *x.shape))
    dispersed = DISPERSION in dict(fit.box.shapes)  # No solve depends on it.
    rows, slopes, (levels, status) = jax.vmap(along, out_axes=(None, 0, None))(
        basis[: len(basis) - dispersed]
    )
    if dispersed:
        _, last = jax.jvp(partial(_rows, fit, levels), (x,), (basis[-1],))
        slopes = jnp.concatenate([slopes, last[None]])
    pull, (loss, expected, guiding) = jax.grad(partial(_terms, fit), has_aux=True)(rows)
    prior, lean, bend = _prior(fit, x)
    gradient = (slopes * pull).sum(axis=1).T + lean
    return Evaluation(
        loss + prior, gradient, status, levels, rows, slopes, pull, expected, guiding, lean, bend
    )


def _free(fit: FitProblem, x: Points) -> Values:
    """Rounding must not make a value on its bound invalid."""
    values = fit.box.values(x, jnp)
    values += lax.stop_gradient(jnp.clip(values, fit.least, fit.box.high) - values)
    return fit.box.by_key(values.T)


def _rows(fit: FitProblem, levels: Levels, x: Points) -> Rows:
    """They are 1 where nothing was observed."""
    dispersion, rows = _free(fit, x).get(DISPERSION), []
    for series in fit.series:
        parts = [series.means(levels, jnp)]
        if (argument := series.arguments(levels, dispersion)) is not None:
            parts.append(1 / argument if series.noise == "negative_binomial" else argument)
        absent = jnp.isnan(series.values)[..., None]
        rows += [jnp.where(absent, 1, part).reshape(-1, len(x)) for part in parts]
    return jnp.concatenate(rows)


def _terms(fit: FitProblem, rows: Rows) -> tuple[Scalar, tuple[PerRun, Rows, Rows]]:
    losses, expected, guiding = [], [], []
    for series in fit.series:
        observed = series.values.reshape(-1, 1)
        count = 2 if series.argument or series.noise == "negative_binomial" else 1
        own, rows = rows[: count * len(observed)], rows[count * len(observed) :]
        absent = jnp.isnan(observed)
        terms = TERMS[series.noise](jnp.where(absent, 1, observed), *jnp.split(own, count))
        terms = jax.tree.map(partial(jnp.where, absent, 0), terms)
        losses.append(terms.loss)
        expected += terms.expected
        guiding += terms.guiding
    loss = jnp.concatenate(losses).sum(axis=0)
    return loss.sum(), (loss, jnp.concatenate(expected), jnp.concatenate(guiding))


def _prior(fit: FitProblem, x: Points) -> tuple[PerRun, Points, Points]:
    """Like Gauss and Newton's, its second derivative leaves out the curve of the box's scale."""
    if (priors := fit.priors) is None:
        return jnp.zeros(len(x)), jnp.zeros_like(x), jnp.zeros_like(x)
    values, scale = priors.inside(fit.box.values(x, jnp), jnp), fit.box.slopes(x, jnp)
    loss = partial(priors.loss, fit.box, xp=jnp)
    lean, bend = jax.jvp(jax.grad(lambda v: loss(v).sum()), (values,), (scale,))
    return loss(values), lean * scale, bend * scale
