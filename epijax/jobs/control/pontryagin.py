"""Pontryagin's conditions along a trajectory, with the Hamiltonian derived by autodiff.

Nothing here uses the gradient that the optimiser followed, so it is a check on that gradient too.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from epijax.dynamics.block import Block
from epijax.dynamics.schedule import Piece, Schedule
from epijax.dynamics.switches import switches
from epijax.expressions.formula import Formula
from epijax.jobs.control.costates import Costates
from epijax.jobs.control.kernel import feasible_of, split
from epijax.jobs.control.problem import ControlProblem
from epijax.model.instance import Values
from epijax.numerics.shapes import Codes, Mask, Path, Quantity, Results, Scalar, State, Times
from epijax.optimise.feasible import Feasible, trapezoid_weights
from epijax.solve.ode.rodas import Rodas5P
from epijax.status import Status

_RTOL = 1e-6
_MAX_STEPS = {False: 20_000, True: 200_000}  # Beyond one for each time; explicit, and implicit.


def run(task: Costates, values: Values, active: Mask) -> Results:
    """The costates, and what the best feasible change gains by dH/du, over what is at stake."""
    control, times, width = task.control, jnp.asarray(task.times), len(active)
    given, values = split(values)
    x, gradient, path, scale = (given[key] for key in ("x", "gradient", "path", "scale"))
    values = control.settled(values, width)
    feasible, _ = feasible_of(control, values, width)
    parts, densities = feasible.by_group(x.T), feasible.by_group(gradient.T / feasible.weights)
    block = replace(control.block(values, control.curves(parts)), floored=True)
    costs = _Costs.of(control, times, given)
    costates, status = _costates(task, costs, block, path, active)
    slopes = _switching(control, costs, block, times, path, costates)
    shapes = list(feasible.shapes)
    for index, own in enumerate(control.controls):
        if own.constant:
            continue
        slope = (own.high - own.low) * times[-1] * own.labels * slopes[own.key]
        if control.constraints:  # The multipliers are settled only as finely as the control is.
            densities[index] = _at_knots(slope, len(control.knots)).reshape(-1, width).T
        else:
            curve = jax.vmap(lambda t, own=own: block.schedules[own.key].piece(t).at(t))(times)
            parts[index], densities[index] = own.part(curve), slope.reshape(-1, width).T
            shapes[index] = (len(times), own.labels)
    fine = replace(feasible, shapes=tuple(shapes))
    gaps = jax.vmap(Feasible.gaps)(fine, jnp.hstack(parts), jnp.hstack(densities))
    # A costate jumps where the state throws a switch, which this equation does not know of.
    found = switches(
        (control.running, *costs.always), block.during(times[0]), times[0], block.initial
    )
    unknown = jnp.where(found.of_state.any() if found else False, jnp.nan, 0)
    return {
        "costates": unknown + costates[:: (len(times) - 1) // (len(control.knots) - 1)],
        "residual": unknown + jnp.maximum(gaps.sum(axis=1), 0) / scale,
        "status": status,
    }


@dataclass(frozen=True)
class _Costs:
    """The objective's terms, and each limit's load times its multiplier, summed over the runs."""

    control: ControlProblem
    always: dict[Formula, Schedule]
    at_end: dict[Formula, State]

    @classmethod
    def of(cls, control: ControlProblem, times: Times, given: Results) -> Self:
        always, at_end, width = {}, {}, len(given["scale"])
        spans = times[-1] * trapezoid_weights(len(times))[:, None, None]
        for limit in control.limits:
            multipliers = given[limit.key("load")]
            if limit.always:
                densities = multipliers.reshape(len(times), -1, width) / spans
                always[limit.load] = Schedule(times, densities, linear=True, even=True)
            else:
                at_end[limit.load] = multipliers.reshape(-1, width)
        return cls(control, always, at_end)

    def hamiltonian(self, block: Block, t: Scalar, y: State, costate: State) -> Scalar:
        block = block.during(t)  # The costs and the rates share one look at the schedules.
        prices = {load: own.piece(t).at(t) for load, own in self.always.items()}
        running = _priced({self.control.running: 1.0, **prices}, block, t, y)
        return running + (costate * block.rates(t, y)).sum()

    def terminal(self, block: Block, t: Scalar, y: State) -> Scalar:
        return _priced({self.control.terminal: 1.0, **self.at_end}, block, t, y)


def _priced(prices: dict[Formula, State | float], block: Block, t: Scalar, y: State) -> Scalar:
    return jnp.stack([(p * block.measure((f,), t, y)).sum() for f, p in prices.items()]).sum()


def _at_knots(values: Float[Array, "times *any"], knots: int) -> Float[Array, "knots *any"]:
    """Means under each knot's hat function."""
    refinement = (len(values) - 1) // (knots - 1)
    hat = 1 - abs(np.arange(-refinement, refinement + 1)) / refinement
    places = refinement * np.arange(knots)[:, None] + np.arange(len(hat))
    weights = hat * np.pad(trapezoid_weights(len(values)), refinement)[places]
    near = values[np.clip(places - refinement, 0, len(values) - 1)]
    return jnp.einsum("kj,kj...->k...", weights / weights.sum(axis=1, keepdims=True), near)


def _costates(
    task: Costates, costs: _Costs, block: Block, path: Path, active: Mask
) -> tuple[Path, Codes]:
    """Solve costate' = -dH/dy back from the gradient of the terminal cost, along the `path`."""
    control, times = task.control, jnp.asarray(task.times)
    stop = times[-1]
    curve = diffrax.CubicInterpolation(times, diffrax.backward_hermite_coefficients(times, path))
    last = jax.grad(partial(costs.terminal, block, stop))(path[-1])

    @jax.jit
    def backwards(s: Scalar, costate: State) -> State:
        t = stop - s
        slope = jax.grad(partial(costs.hamiltonian, block, t))(curve.evaluate(t), costate)
        return jnp.where(active & jnp.isfinite(slope), slope, 0)

    # A costate is a price per head: what is small depends on the size of its compartment.
    size = jnp.where(active, abs(path).max(axis=0), 0) + 1e-300
    pull = jax.vmap(backwards, (0, None))(times, jnp.zeros_like(last))
    stake = jnp.nan_to_num((abs(last) + stop * abs(pull).mean(axis=0)) * size).sum(axis=0) + 1e-300
    unit = jnp.where(active, jnp.minimum(stake / size, 1e100), 1)
    jumps = [jnp.ravel(stop - edges) for edges in block.edges(jumps_only=True)]
    controller: diffrax.AbstractAdaptiveStepSizeController = diffrax.PIDController(
        rtol=_RTOL, atol=1e-3 * _RTOL, norm=lambda error: abs(error).max(), dtmax=control.knots[1]
    )
    if jumps or costs.always:
        controller = diffrax.ClipStepSizeController(
            controller,
            step_ts=stop - times[::-1] if costs.always else None,
            jump_ts=jnp.concatenate(jumps) if jumps else None,
        )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, scaled, args: backwards(s, scaled * unit) / unit),
        Rodas5P() if task.implicit else diffrax.Tsit5(scan_kind="lax"),
        t0=jnp.zeros_like(stop),
        t1=stop,
        dt0=times[1],
        y0=jnp.where(active, last / unit, 0),
        saveat=diffrax.SaveAt(ts=stop - times[::-1]),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=_MAX_STEPS[task.implicit] + len(times),
        throw=False,
    )
    scaled: PyTree = solution.ys
    finite = jnp.isfinite(scaled).all(axis=(0, 1))
    return scaled[::-1] * unit, jnp.where(finite, int(Status.OK), int(Status.MAX_STEPS))


def _switching(
    control: ControlProblem, costs: _Costs, block: Block, times: Times, path: Path, costates: Path
) -> dict[str, Float[Array, "times *strata runs"]]:
    """dH/du for each control that is a function of time, along the times."""

    def at(t: Scalar, y: State, costate: State) -> dict[str, Quantity]:
        def with_controls(levels: dict[str, Quantity]) -> Scalar:
            pieces = {key: Piece(level) for key, level in levels.items()}
            changed = replace(block, schedules={**block.schedules, **pieces})
            return costs.hamiltonian(changed, t, y, costate)

        keys = [own.key for own in control.controls if not own.constant]
        return jax.grad(with_controls)({key: block.schedules[key].piece(t).at(t) for key in keys})

    return jax.vmap(at)(times, path, costates)
