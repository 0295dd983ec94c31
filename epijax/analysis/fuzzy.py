"""Triangular fuzzy numbers carried through any function, by level cuts."""

from collections.abc import Callable
from itertools import product

import numpy as np

LEVELS = np.linspace(0, 1, 11).round(1)

_GRID_POINTS = 130  # In each cut, besides its corners.
_ROUNDS = 20
_SHRINK = 0.7
_LEADS_PER_CUT = 12


def cut_bounds(
    function: Callable[[np.ndarray], np.ndarray], triangles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest value of each output over each cut, by (level, output).

    Each cut gets a grid that includes its corners, and then a compass search from its best points.
    A point counts for every cut it lies in, so the bounds are nested. NaN is passed over.

    Args:
        function: Maps (points, inputs) to (points, outputs).
        triangles: Each input's least, likeliest and greatest value.
    """
    least, likeliest, greatest = triangles.T
    lows, highs = (likeliest + np.outer(1 - LEVELS, end - likeliest) for end in (least, greatest))
    lows, highs = np.maximum(lows, least), np.minimum(highs, greatest)
    unit, spacing = _grid(len(triangles))
    points = np.concatenate(
        [np.clip(lo + unit * (hi - lo), lo, hi) for lo, hi in zip(lows, highs, strict=True)]
    )
    best = leads = np.empty(0)
    moves = np.concatenate([np.eye(len(triangles)), -np.eye(len(triangles))])
    for turn in range(_ROUNDS + 1):
        points = np.unique(points, axis=0)
        values = function(points)
        # Greatest values are sought as the least of their negatives.
        values = np.concatenate([values, -values], axis=1)
        values[np.isnan(values)] = np.inf
        if turn == 0:
            best = np.full((len(LEVELS), values.shape[1]), np.inf)
            leads = np.tile(likeliest, (*best.shape, 1))
        proposals = []
        for level, (low, high) in enumerate(zip(lows, highs, strict=True)):
            inside = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
            winner = inside[values[inside].argmin(axis=0)]
            value = np.take_along_axis(values, winner[None], axis=0)[0]
            better = value < best[level]
            best[level, better], leads[level, better] = value[better], points[winner[better]]
            distinct = np.unique(leads[level], axis=0)
            stride = -(-len(distinct) // _LEADS_PER_CUT)
            near = distinct[turn % stride :: stride, None] + moves * spacing * _SHRINK**turn * (
                high - low
            )
            proposals.append(np.clip(near, low, high).reshape(-1, len(triangles)))
        points = np.concatenate(proposals)
    lower, upper = np.split(np.where(best == np.inf, np.nan, best), 2, axis=1)
    return lower, -upper


def _grid(inputs: int) -> tuple[np.ndarray, float]:
    """Points of the unit cube, corners included, and half the distance between them."""
    side = min(int(_GRID_POINTS ** (1 / inputs)), 33)
    points = np.array(list(product(np.linspace(0, 1, max(side, 2)), repeat=inputs)))
    if side < 5:
        points = np.concatenate([points, np.random.default_rng(0).random((_GRID_POINTS, inputs))])
    return points, 0.5 / max(side - 1, 1)
