"""A fit's loss and its derivatives, traced by JAX for the optimiser and for the sampler.

The *unit box* is the space of the free values, each rescaled to [0, 1] between its bounds. `x` is
several points of the box, by (point, coordinate), which are integrated together. The solver calls
these points *runs*, and integrates only the `active` ones. `run_values` are the model's values that
this fit is given, as by a grid of fits. A *series* is a fitted column of data, with a *row* for
each time. The *dispersion*, if any, is the last coordinate: a negative binomial size that series
share.

The loss is computed in two stages. Solving the model gives the *predictions*, whose Jacobian is
taken in forward mode, since a fit has few coordinates. The noise models then score the predictions
against the data, and that cheap stage is differentiated in reverse mode.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.dynamics.block import Block
from epijax.dynamics.request import Differentiation
from epijax.jobs.fit.problem import DISPERSION, FitProblem, Trajectories
from epijax.model.instance import Values
from epijax.numerics.shapes import Codes, Mask, PerRun, Scalar
from epijax.optimise.descend import Points
from epijax.solve.integrate import integrate
from epijax.solve.outputs import Outputs

Predictions = Float[Array, "predictions runs"]
"""All series concatenated. Each has the model's value by row, then any noise parameter by row."""


class PriorTerms(NamedTuple):
    """The priors' part of the loss, with its first and second derivatives along each coordinate."""

    loss: PerRun
    gradient: Points
    curvature: Points


class LossEvaluation(NamedTuple):
    """The loss at several points, with what a Gauss-Newton step needs.

    Attributes:
        loss: The loss of the data and of the priors together.
        gradient: The derivative of `loss` in each coordinate.
        status: How each solve ended. Unless it is OK, the other fields mean nothing.
        trajectories: The model's outputs along time, from which the predictions are read.
        predictions: The values that the noise models score.
        jacobian: The derivative of each prediction in each coordinate.
        prediction_gradient: The derivative of the loss in each prediction.
        information: The expected second derivative of the loss in each prediction.
        curvature: Like `information`, but larger far from a good fit, to shorten the steps there.
        prior: The priors' part of the loss, and its derivatives.
    """

    loss: PerRun
    gradient: Points
    status: Codes
    trajectories: Trajectories
    predictions: Predictions
    jacobian: Float[Array, "coordinates predictions runs"]
    prediction_gradient: Predictions
    information: Predictions
    curvature: Predictions
    prior: PriorTerms


class _DataTerms(NamedTuple):
    """The data's part of the loss, with the second derivatives that `LossEvaluation` describes."""

    loss: PerRun
    information: Predictions
    curvature: Predictions


def solve_series(
    fit: FitProblem, run_values: Values, x: Points, active: Mask, mode: Differentiation
) -> tuple[Trajectories, Codes]:
    """Solve the model at each point, and return the series' trajectories and each run's status."""
    block = Block.for_derivatives(fit.problem, {**run_values, **_free_values(fit, x)}, len(active))
    outputs = Outputs(tuple(output for series in fit.series for output in series.outputs))
    outcome = integrate(fit.method, block, fit.times, outputs.request(mode), active)
    return outputs.read(block, fit.times[-1], outcome), outcome.status


def evaluate_loss(fit: FitProblem, run_values: Values, x: Points, active: Mask) -> LossEvaluation:
    """Return the loss at each point with its derivatives, from one solve that carries tangents."""

    def predict(x: Points) -> tuple[Predictions, tuple[Trajectories, Codes]]:
        """Return the predictions at `x`, with the trajectories and statuses as auxiliary data."""
        trajectories, status = solve_series(fit, run_values, x, active, "forward")
        return _predictions(fit, trajectories, x), (trajectories, status)

    def along(tangent: Points) -> tuple[Predictions, Predictions, tuple[Trajectories, Codes]]:
        """Return the predictions, their derivative along `tangent`, and the solve's results."""
        return jax.jvp(predict, (x,), (tangent,), has_aux=True)

    size = x.shape[1]
    basis = jnp.broadcast_to(jnp.eye(size)[:, None], (size, *x.shape))
    # The model does not depend on the dispersion, so its tangent is kept out of the solve.
    predictions, jacobian, (trajectories, status) = jax.vmap(along, out_axes=(None, 0, None))(
        basis[: size - fit.has_dispersion]
    )
    if fit.has_dispersion:
        _, in_dispersion = jax.jvp(partial(_predictions, fit, trajectories), (x,), (basis[-1],))
        jacobian = jnp.concatenate([jacobian, in_dispersion[None]])
    prediction_gradient, data = jax.grad(partial(_data_terms, fit), has_aux=True)(predictions)
    prior = _prior_terms(fit, x)
    gradient = (jacobian * prediction_gradient).sum(axis=1).T + prior.gradient
    return LossEvaluation(
        loss=data.loss + prior.loss,
        gradient=gradient,
        status=status,
        trajectories=trajectories,
        predictions=predictions,
        jacobian=jacobian,
        prediction_gradient=prediction_gradient,
        information=data.information,
        curvature=data.curvature,
        prior=prior,
    )


def _free_values(fit: FitProblem, x: Points) -> Values:
    """Return the free values at `x` by name, each by (*strata, run).

    They are clipped, so that rounding cannot push a value past its bound. The clipping is hidden
    from differentiation, or else a point on a bound would get no gradient and could never leave.
    """
    values = fit.box.values(x, jnp)
    values += lax.stop_gradient(jnp.clip(values, fit.lowest, fit.box.high) - values)
    return fit.box.split_by_key(values.T)


def _predictions(fit: FitProblem, trajectories: Trajectories, x: Points) -> Predictions:
    """Stack the predictions of all series. A row without data gets 1, which any noise can take."""
    dispersion = _free_values(fit, x).get(DISPERSION)
    stacked = []
    for series in fit.series:
        parts = [series.predictions(trajectories, jnp)]
        if series.noise.argument_name:
            parts.append(series.noise.parameter(series.noise_arguments(trajectories, dispersion)))
        missing = jnp.isnan(series.values)[..., None]
        stacked += [jnp.where(missing, 1, part).reshape(-1, len(x)) for part in parts]
    return jnp.concatenate(stacked)


def _data_terms(fit: FitProblem, predictions: Predictions) -> tuple[Scalar, _DataTerms]:
    """Score the predictions against the data. A row without data adds nothing.

    The first result is the sum of the runs' losses, for `jax.grad`. The runs are independent, so
    the gradient of the sum contains each run's own gradient.
    """
    losses, information, curvature = [], [], []
    for series in fit.series:
        observed = series.values.reshape(-1, 1)
        parts = 2 if series.noise.argument_name else 1
        length = parts * len(observed)
        of_series, predictions = predictions[:length], predictions[length:]
        missing = jnp.isnan(observed)
        terms = series.noise.loss_terms(
            jnp, jnp.where(missing, 1, observed), *jnp.split(of_series, parts)
        )
        terms = jax.tree.map(partial(jnp.where, missing, 0), terms)
        losses.append(terms.loss)
        information += terms.information
        curvature += terms.curvature
    loss = jnp.concatenate(losses).sum(axis=0)
    return loss.sum(), _DataTerms(loss, jnp.concatenate(information), jnp.concatenate(curvature))


def _prior_terms(fit: FitProblem, x: Points) -> PriorTerms:
    """Return the priors' part of the loss at `x`, which is 0 in a fit without priors.

    As in a Gauss-Newton step, the second derivative leaves out that of the map from coordinates to
    values. The priors are independent, so one Hessian-vector product gives the Hessian's diagonal.
    """
    priors = fit.priors
    if priors is None:
        return PriorTerms(jnp.zeros(len(x)), jnp.zeros_like(x), jnp.zeros_like(x))
    values = priors.off_the_bounds(fit.box.values(x, jnp), jnp)
    value_derivatives = fit.box.derivatives(x, jnp)
    loss = partial(priors.loss, fit.box, xp=jnp)
    gradient_in_values = jax.grad(lambda values: loss(values).sum())
    first, second = jax.jvp(gradient_in_values, (values,), (value_derivatives,))
    return PriorTerms(loss(values), first * value_derivatives, second * value_derivatives)
