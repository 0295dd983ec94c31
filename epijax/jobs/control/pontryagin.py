"""The compiled check of Pontryagin's conditions along a solution. `costates.py` calls it.

The Hamiltonian is H = running cost + costate @ rates, plus each limit's constraint times its
multiplier. The costates follow costate' = -dH/dy backwards from the gradient of the terminal cost.
At an optimum, no feasible change of a control u gains anything by dH/du. All derivatives are by
autodiff. For controls over time, nothing here uses the gradient that the optimiser followed, so
this is a check on that gradient too.

A *limit* is an inequality such as `I <= capacity`, and its *constraint* is the formula of its
relative violation. A control is linear between its *knots*; the state was saved at the *saved
times*, which include the knots. A *run* is one set of the model's values. A `Block` is the model
for `width` runs that are solved at once, on the last axis of its arrays. A *label* is one member of
a stratum, such as an age group.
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
from epijax.dynamics.switches import find_switches
from epijax.expressions.formula import Formula
from epijax.jobs.control.costates import CostateInputs, CostateProblem
from epijax.jobs.control.descents import separate_settings
from epijax.jobs.control.kernel import feasible_set
from epijax.jobs.control.problem import ControlProblem
from epijax.model.instance import Values
from epijax.numerics.shapes import (
    Codes,
    Mask,
    Path,
    PerRun,
    Quantity,
    Results,
    Scalar,
    State,
    Times,
)
from epijax.optimise.feasible import Feasible, trapezoid_weights
from epijax.solve.ode.rodas import Rodas5P
from epijax.status import Status

_RTOL = 1e-6  # Of the costates.
_MAX_EXPLICIT_STEPS, _MAX_IMPLICIT_STEPS = 20_000, 200_000  # Plus one for each saved time.

_ByControl = dict[str, Float[Array, "times ... runs"]]


def run(task: CostateProblem, values: Values, active: Mask) -> Results:
    """Return the costates at the controls' knots, the residual, and the backward solve's status.

    `values` holds the model's values, the `CostateInputs` and the limits' multipliers. The residual
    is the most that a feasible change of the controls lowers the objective, as estimated from
    dH/du, relative to the objective's scale. The residual and the costates are NaN if the model or
    the costs have a *switch* (a comparison or a rounding) that depends on the state.
    """
    control, times, width = task.control, jnp.asarray(task.times), len(active)
    settings, values = separate_settings(values)
    inputs = CostateInputs(*(settings[name] for name in CostateInputs._fields))
    values = control.calibrated(values, width)
    feasible, _ = feasible_set(control, values, width)
    curves = control.curves(feasible.by_group(inputs.x.T))
    block = replace(control.block(values, curves), floored=True)

    costs = _Costs.with_multipliers(control, times, settings, width)
    costates, status = _solve_costates(task, costs, block, inputs.path, active)
    derivatives = _hamiltonian_derivatives(control, costs, block, times, inputs.path, costates)
    gain = _remaining_gain(control, feasible, block, times, inputs, derivatives)

    # A costate jumps where the state crosses a switch, and its equation here omits that jump.
    found = find_switches(
        (control.running, *costs.always), block.during(times[0]), times[0], block.initial
    )
    nan_if_switching = jnp.where(found.of_state.any() if found else False, jnp.nan, 0)
    times_per_interval = (len(times) - 1) // (len(control.knots) - 1)
    return {
        "costates": nan_if_switching + costates[::times_per_interval],
        "residual": nan_if_switching + jnp.maximum(gain, 0) / inputs.scale,
        "status": status,
    }


@dataclass(frozen=True)
class _Costs:
    """The Hamiltonian and the terminal cost. Each is summed over the runs, to be differentiated.

    Attributes:
        control: The problem, with its running and terminal costs.
        always: For the constraint of each limit at all times, its multiplier per unit of time.
        at_end: For the constraint of each limit at the end, its multiplier.
    """

    control: ControlProblem
    always: dict[Formula, Schedule]
    at_end: dict[Formula, Float[Array, "_labels runs"]]

    @classmethod
    def with_multipliers(
        cls, control: ControlProblem, times: Times, settings: Results, width: int
    ) -> Self:
        """Return the costs with the limits' multipliers, which are among the kernel's settings."""
        always, at_end = {}, {}
        durations = times[-1] * trapezoid_weights(len(times))[:, None, None]
        for limit in control.limits:
            multipliers = settings[limit.key("constraint")]
            if limit.always:
                per_time = multipliers.reshape(len(times), -1, width) / durations
                always[limit.constraint] = Schedule(times, per_time, linear=True, even=True)
            else:
                at_end[limit.constraint] = multipliers.reshape(-1, width)
        return cls(control, always, at_end)

    def hamiltonian(self, block: Block, t: Scalar, y: State, costate: State) -> Scalar:
        """Return running cost + multipliers @ constraints + costate @ rates."""
        block = block.during(t)  # The costs and the rates share one look at the schedules.
        multipliers = {key: schedule.piece(t).value_at(t) for key, schedule in self.always.items()}
        running = _weighted_sum({self.control.running: 1.0, **multipliers}, block, t, y)
        return running + (costate * block.rates(t, y)).sum()

    def terminal(self, block: Block, t: Scalar, y: State) -> Scalar:
        """Return the terminal cost, plus the constraints at the end times their multipliers."""
        return _weighted_sum({self.control.terminal: 1.0, **self.at_end}, block, t, y)


def _weighted_sum(
    weights: dict[Formula, Float[Array, "_labels runs"] | float], block: Block, t: Scalar, y: State
) -> Scalar:
    """Return the sum of each formula's value times its weight, over all labels and runs."""
    terms = [(weight * block.measure((f,), t, y)).sum() for f, weight in weights.items()]
    return jnp.stack(terms).sum()


def _solve_costates(
    task: CostateProblem, costs: _Costs, block: Block, path: Path, active: Mask
) -> tuple[Path, Codes]:
    """Return the costates at the saved times, and MAX_STEPS for runs where the solve failed.

    The solve runs in the time left, s = stop - t. The state between the saved times is a cubic
    through the `path`.
    """
    control, times = task.control, jnp.asarray(task.times)
    stop = times[-1]
    state = diffrax.CubicInterpolation(times, diffrax.backward_hermite_coefficients(times, path))
    at_stop = jax.grad(partial(costs.terminal, block, stop))(path[-1])

    @jax.jit
    def backward_rates(s: Scalar, costate: State) -> State:
        """Return d(costate)/ds = dH/dy, with 0 for inactive runs and where it is not finite."""
        t = stop - s
        rates = jax.grad(partial(costs.hamiltonian, block, t))(state.evaluate(t), costate)
        return jnp.where(active & jnp.isfinite(rates), rates, 0)

    # A costate is a cost per head. Its unit is a rough total cost over its compartment's size.
    size = jnp.where(active, abs(path).max(axis=0), 0) + 1e-300
    cost_rates = jax.vmap(backward_rates, (0, None))(times, jnp.zeros_like(at_stop))
    cost_per_head = abs(at_stop) + stop * abs(cost_rates).mean(axis=0)
    total_cost = jnp.nan_to_num(cost_per_head * size).sum(axis=0) + 1e-300
    unit = jnp.where(active, jnp.minimum(total_cost / size, 1e100), 1)

    jumps = [jnp.ravel(stop - edges) for edges in block.edges(jumps_only=True)]
    controller: diffrax.AbstractAdaptiveStepSizeController = diffrax.PIDController(
        rtol=_RTOL, atol=1e-3 * _RTOL, norm=lambda error: abs(error).max(), dtmax=control.knots[1]
    )
    if jumps or costs.always:  # A multiplier has a kink at every saved time.
        controller = diffrax.ClipStepSizeController(
            controller,
            step_ts=stop - times[::-1] if costs.always else None,
            jump_ts=jnp.concatenate(jumps) if jumps else None,
        )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, scaled, args: backward_rates(s, scaled * unit) / unit),
        Rodas5P() if task.implicit else diffrax.Tsit5(scan_kind="lax"),
        t0=jnp.zeros_like(stop),
        t1=stop,
        dt0=times[1],
        y0=jnp.where(active, at_stop / unit, 0),
        saveat=diffrax.SaveAt(ts=stop - times[::-1]),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=(_MAX_IMPLICIT_STEPS if task.implicit else _MAX_EXPLICIT_STEPS) + len(times),
        throw=False,
    )
    scaled: PyTree = solution.ys
    finite = jnp.isfinite(scaled).all(axis=(0, 1))
    return scaled[::-1] * unit, jnp.where(finite, int(Status.OK), int(Status.MAX_STEPS))


def _hamiltonian_derivatives(
    control: ControlProblem, costs: _Costs, block: Block, times: Times, path: Path, costates: Path
) -> _ByControl:
    """Return dH/du at the saved times, for each control u that is a function of time."""
    keys = [variable.key for variable in control.controls if not variable.constant]

    def at_one_time(t: Scalar, y: State, costate: State) -> PyTree:
        """Return dH/du at the time `t`, by the name of each control."""

        def hamiltonian(levels: dict[str, Quantity]) -> Scalar:
            """Return H with the controls held at the values `levels`."""
            pieces = {key: Piece(level) for key, level in levels.items()}
            changed = replace(block, schedules={**block.schedules, **pieces})
            return costs.hamiltonian(changed, t, y, costate)

        return jax.grad(hamiltonian)(
            {key: block.schedules[key].piece(t).value_at(t) for key in keys}
        )

    return jax.vmap(at_one_time)(times, path, costates)


def _remaining_gain(
    control: ControlProblem,
    feasible: Feasible,
    block: Block,
    times: Times,
    inputs: CostateInputs,
    derivatives: _ByControl,
) -> PerRun:
    """Return the most that a feasible change of the controls gains, to first order, by dH/du.

    A control may change at every saved time, so the result also shows what more knots could gain.
    Under limits a control may change only at the knots, since the multipliers are settled no more
    finely. A constant control has no dH/du, so the optimiser's gradient is used for it.
    """
    width, shapes = len(inputs.scale), list(feasible.shapes)
    shares = feasible.by_group(inputs.x.T)
    densities = feasible.by_group(inputs.gradient.T / feasible.weights)
    for index, variable in enumerate(control.controls):
        if variable.constant:
            continue
        # `Feasible` wants the derivative of a mean over times and labels, by controls in [0, 1].
        density = (
            (variable.high - variable.low) * times[-1] * variable.labels * derivatives[variable.key]
        )
        if control.constraints:
            density = _means_at_knots(density, len(control.knots))
        else:
            schedule = block.schedules[variable.key]
            curve = jax.vmap(lambda t, schedule=schedule: schedule.piece(t).value_at(t))(times)
            shares[index], shapes[index] = variable.shares(curve), (len(times), variable.labels)
        densities[index] = density.reshape(-1, width).T
    finer = replace(feasible, shapes=tuple(shapes))
    return jax.vmap(Feasible.gaps)(finer, jnp.hstack(shares), jnp.hstack(densities)).sum(axis=1)


def _means_at_knots(values: Float[Array, "times *any"], knots: int) -> Float[Array, "knots *any"]:
    """Return the mean of `values` around each knot, weighted by that knot's hat function."""
    per_interval = (len(values) - 1) // (knots - 1)
    hat = 1 - abs(np.arange(-per_interval, per_interval + 1)) / per_interval
    places = per_interval * np.arange(knots)[:, None] + np.arange(len(hat))
    weights = hat * np.pad(trapezoid_weights(len(values)), per_interval)[places]
    near = values[np.clip(places - per_interval, 0, len(values) - 1)]
    return jnp.einsum("kj,kj...->k...", weights / weights.sum(axis=1, keepdims=True), near)
