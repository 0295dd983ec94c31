"""The two unrolled steppers, on a nonlinear, time-dependent problem with a known solution."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epijax.numerics.linalg import invert
from epijax.solve.ode.rodas import Rodas5P
from epijax.solve.ode.tsit5 import UnrolledTsit5


def exact(t):
    return jnp.array([[1 / (1 + t * t)], [jnp.exp(jnp.sin(t))]])


def field(t, y, args):
    coupling = y[0] * y[1] - exact(t)[0] * exact(t)[1]
    return jnp.stack([-2 * t * y[0] ** 2 + coupling, jnp.cos(t) * y[1] - coupling])


@pytest.mark.parametrize("solver", [UnrolledTsit5(), Rodas5P()], ids=["tsit5", "rodas5p"])
def test_orders_of_the_step_its_error_estimate_and_its_interpolant(solver):
    term, t0 = diffrax.ODETerm(field), jnp.array(0.3)

    @jax.jit
    def errors(h):
        state = solver.init(term, t0, t0 + h, exact(t0), None)
        y1, estimate, dense, _, _ = solver.step(term, t0, t0 + h, exact(t0), None, state, False)
        inside = solver.interpolation_cls(t0=t0, t1=t0 + h, **dense).evaluate(t0 + 0.3 * h)
        gaps = (y1 - exact(t0 + h), estimate, inside - exact(t0 + 0.3 * h))
        return jnp.array([abs(gap).max() for gap in gaps])

    assert (np.log2(errors(0.04) / errors(0.02)) > [5.7, 4.7, 4.7]).all()


def test_inverse_agrees_with_lapack():
    matrices = np.random.default_rng(0).normal(size=(9, 6, 6)) + 8 * np.eye(6)
    inverse, _ = invert(jnp.asarray(matrices.transpose(1, 2, 0)))
    np.testing.assert_allclose(inverse.transpose(2, 0, 1), np.linalg.inv(matrices), atol=1e-14)
