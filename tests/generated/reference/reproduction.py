"""R0 and Rt by the next-generation matrix, and the parameter that gives an R0."""

import numpy as np

from tests.generated.reference.errors import Failed
from tests.generated.reference.flows import derivative, net_change

_COMPLEX_STEP = 1e-30


def r0(run, at):
    """Return R0 at the disease-free state, "rest" or "start", with the values of t = 0."""
    return rt(run.at(0.0, disease_free(run, at)))


def rt(moment):
    """Return the spectral radius of the next-generation matrix at a moment."""
    return _spectral_radius(_next_generation(moment))


def disease_free(run, at, assigned=None):
    """Return the initial state with the infected put back, and brought to rest if `at` says so."""
    model, start = run.model, run.initial_state()
    (source,) = {flow.source.name for flow in model.flows if flow.is_infection}
    compartments = model.unpack(start)
    for name in model.infected:
        compartments[source] += compartments[name]
        compartments[name][...] = 0
    if at == "start":
        return start
    rest = _at_rest(run, start, assigned)
    everyone_is_immune = rest[model.rows[source]].sum() < 1e-9 * start.sum()
    return start if everyone_is_immune else rest


class Calibration:
    """Finds a parameter from R0, where the next-generation matrix is `base + parameter*slope`."""

    def __init__(self, run, name):
        state = disease_free(run, run.model.fixed[name].at, {name: 1.0})
        self.base, one, two = (
            _next_generation(run.at(0.0, state, {name: value})) for value in (0.0, 1.0, 2.0)
        )
        self.slope = one - self.base
        if not np.allclose(two, one + self.slope):
            raise NotImplementedError(f"The next-generation matrix is not linear in {name}.")
        self.least = _spectral_radius(self.base)
        self.per_unit = _spectral_radius(self.slope)
        self._solved = {}

    def solve(self, target):
        """Return the value at which R0 is `target`, which may be an array of targets."""
        if np.any(target <= self.least) or self.per_unit == 0:
            raise Failed("invalid")
        if not self.base.any():
            return target / self.per_unit
        key = np.shape(target), np.asarray(target).tobytes()
        if key not in self._solved:
            # (base + x slope) v = target v says that 1/x is an eigenvalue of this matrix.
            shifted = np.multiply.outer(target, np.eye(len(self.base))) - self.base
            self._solved[key] = 1 / _spectral_radius(np.linalg.inv(shifted) @ self.slope)
        return self._solved[key]


def _next_generation(moment):
    model = moment.model
    infected = model.indices(model.infected)
    infections = [flow for flow in model.flows if flow.is_infection]
    new = _jacobian(lambda stepped: net_change(stepped, infections), moment, infected)
    return new @ np.linalg.inv(new - _jacobian(derivative, moment, infected))


def _at_rest(run, state, assigned):
    """Return where the uninfected come to rest, by implicit Euler steps that grow very long.

    Such steps keep every total that the flows keep. Flows into the infected are left out.
    """
    model, state = run.model, state.copy()
    flows = [
        flow for flow in model.flows if not flow.target or flow.target.name not in model.infected
    ]
    free = model.indices([name for name in model.shapes if name not in model.infected])
    for step in [1e2, 1e4, *[1e6] * 20]:
        moment = run.at(0.0, state, assigned)
        rates = derivative(moment, flows)[free]
        if np.abs(rates).max() <= 1e-14 * state.sum():
            return state
        jacobian = _jacobian(lambda stepped: derivative(stepped, flows), moment, free)
        state[free] += np.linalg.solve(np.eye(len(free)) / step - jacobian, rates)
    raise NotImplementedError("The population does not come to rest.")


def _jacobian(function, moment, entries):
    """Return the Jacobian of `function(moment)` among `entries` of the state, by complex steps."""
    states = moment.state + 1j * _COMPLEX_STEP * np.eye(len(moment.state))[entries]
    stepped = moment.run.at(moment.t, states, moment.assigned, moment.since)
    return function(stepped)[:, entries].imag.T / _COMPLEX_STEP


def _spectral_radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max(axis=-1)
