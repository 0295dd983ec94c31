"""Triangular fuzzy numbers carried through any function, by level cuts (alpha-cuts).

A triangular fuzzy number has a least, a likeliest and a greatest value. Its *cut* at a level is an
interval, which shrinks from the whole range at level 0 to the likeliest value at level 1. For (20,
60, 90), the cut at level 0.5 is [40, 75]. The cut of an output is the output's range as all the
inputs vary within their cuts. This is plain NumPy, and `jobs/sweep/fuzzy.py` supplies the function.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

LEVELS = np.linspace(0, 1, 11).round(1)
"""The membership levels at which the cuts are taken."""

_GRID_POINTS = 130  # About how many points are first tried in each cut, besides its corners.
_ROUNDS = 20  # Of the compass search.
_SHRINK = 0.7  # The factor by which its step shrinks in each round.
_CENTRES_PER_CUT = 12  # The most points in a cut around which one round searches.


def cut_bounds(
    function: Callable[[np.ndarray], np.ndarray], triangles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value of each output over each cut, by (level, output).

    Each cut gets a grid that includes its corners, and then a compass search from its best points:
    a step up and down along each input, which shrinks in every round. A point counts for every cut
    that it lies in, so the bounds are nested. NaN is ignored, and a bound is NaN only if no point
    in the cut gives a number.

    Args:
        function: Maps an array of shape (points, inputs) to one of shape (points, outputs).
        triangles: Each input's least, likeliest and greatest value, with the shape (inputs, 3).
    """
    least, likeliest, greatest = triangles.T
    lows, highs = (likeliest + np.outer(1 - LEVELS, end - likeliest) for end in (least, greatest))
    lows, highs = np.maximum(lows, least), np.minimum(highs, greatest)
    unit, first_step = _unit_grid(len(triangles))
    points = np.concatenate(
        [np.clip(lo + unit * (hi - lo), lo, hi) for lo, hi in zip(lows, highs, strict=True)]
    )
    best = best_points = np.empty(0)
    directions = np.concatenate([np.eye(len(triangles)), -np.eye(len(triangles))])
    for turn in range(_ROUNDS + 1):
        points = np.unique(points, axis=0)
        values = function(points)
        # Greatest values are sought as the least of their negatives.
        values = np.concatenate([values, -values], axis=1)
        values[np.isnan(values)] = np.inf
        if turn == 0:
            best = np.full((len(LEVELS), values.shape[1]), np.inf)
            best_points = np.tile(likeliest, (*best.shape, 1))
        proposals = []
        for level, (low, high) in enumerate(zip(lows, highs, strict=True)):
            inside = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
            winner = inside[values[inside].argmin(axis=0)]
            value = np.take_along_axis(values, winner[None], axis=0)[0]
            better = value < best[level]
            best[level, better], best_points[level, better] = value[better], points[winner[better]]
            # If the outputs have many different best points, these take turns as the centres.
            distinct = np.unique(best_points[level], axis=0)
            stride = -(-len(distinct) // _CENTRES_PER_CUT)
            centres = distinct[turn % stride :: stride, None]
            neighbours = centres + directions * first_step * _SHRINK**turn * (high - low)
            proposals.append(np.clip(neighbours, low, high).reshape(-1, len(triangles)))
        points = np.concatenate(proposals)
    lower, upper = np.split(np.where(best == np.inf, np.nan, best), 2, axis=1)
    return lower, -upper


def _unit_grid(inputs: int) -> tuple[np.ndarray, float]:
    """Return a grid of the unit cube with its corners, by (point, input), and half its spacing.

    With four or more inputs the grid has under five points a side, so random points are added.
    """
    side = min(int(_GRID_POINTS ** (1 / inputs)), 33)
    points = np.array(list(product(np.linspace(0, 1, max(side, 2)), repeat=inputs)))
    if side < 5:
        points = np.concatenate([points, np.random.default_rng(0).random((_GRID_POINTS, inputs))])
    return points, 0.5 / max(side - 1, 1)
