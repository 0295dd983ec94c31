"""Exact and independently computed solutions of Caputo equations."""

import itertools

import numpy as np
from scipy.optimize import fsolve
from scipy.special import gamma


def mittag_leffler(order, t, rate=1.0, power=0):
    """E(-rate t^order), integrated `power` times, by Talbot's Laplace inversion."""
    t = np.asarray(t, float)[..., None]
    angle = (np.arange(32) + 0.5) * np.pi / 16 - np.pi
    cot = 1 / np.tan(0.6407 * angle)
    contour = 32 * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
    slope = 0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j
    s = contour / np.where(t > 0, t, 1)
    transform = s ** (order - 1 - power) / (s**order + rate)
    value = (np.exp(contour) * transform * slope * 32 * s / contour).sum(axis=-1).imag / 32
    return np.where(t[..., 0] > 0, value, float(power == 0))


def trapezoid(field, y0, mesh, order):
    """The implicit product trapezoidal rule on any mesh, summed directly. Shape (mesh, y).

    `field(t, y, left)` is also told the start of the step, so that it may jump on the mesh.
    """
    y, starts, ends = [np.array(y0, float)], [], []
    for n, t in enumerate(mesh[1:]):
        starts.append(np.array(field(mesh[n], y[-1], mesh[n])))
        far, near = t - mesh[: n + 1], t - mesh[1 : n + 2]
        whole = (far**order - near**order) / gamma(order + 1)
        moment = (far ** (order + 1) - near ** (order + 1)) / (order + 1) / gamma(order)
        late = np.clip((far * whole - moment) / (far - near), 0.4 * whole, whole)
        known = y[0] + (whole - late) @ np.array(starts) + (late[:-1] @ np.array(ends) if n else 0)

        def residual(x, t=t, left=mesh[n], known=known, weight=late[-1]):
            return known + weight * np.array(field(t, x, left)) - x

        y.append(fsolve(residual, y[-1], xtol=1e-11, full_output=True)[0])
        ends.append(np.array(field(t, y[-1], mesh[n])))
    return np.array(y)


def graded(edges, steps):
    """A mesh that is finest just after each edge."""
    unit = (np.arange(1, steps + 1) / steps) ** 2
    return np.concatenate([[0.0], *(a + (b - a) * unit for a, b in itertools.pairwise(edges))])
