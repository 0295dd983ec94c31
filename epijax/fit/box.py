"""The free values, as coordinates of the unit box."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from epijax.engine.sampling import Sampler

_LOG_RATIO = 10  # Positive bounds this far apart are searched on a log scale.


@dataclass(frozen=True)
class Box:
    bounds: Mapping[str, tuple[float, float]]

    def is_log(self, key: str) -> bool:
        low, high = self.bounds[key]
        return low > 0 and high >= _LOG_RATIO * low

    def value(self, key: str, x: Any, xp: ModuleType = np) -> Any:
        low, high = self.bounds[key]
        return (
            low * xp.exp(x * np.log(high / low)) if self.is_log(key) else low * (1 - x) + high * x
        )

    def exact(self, key: str, x: np.ndarray) -> np.ndarray:
        """`value`, with no rounding past a bound."""
        return np.where(x >= 1, self.bounds[key][1], np.clip(self.value(key, x), *self.bounds[key]))

    def coordinate(self, key: str, value: Any) -> Any:
        low, high = self.bounds[key]
        value = np.clip(value, low, high)
        return (
            np.log(value / low) / np.log(high / low)
            if self.is_log(key)
            else (value - low) / (high - low)
        )

    def starts(self, count: int, seed: int, guess: Mapping[str, float]) -> np.ndarray:
        """A Latin hypercube, by (start, coordinate), whose first point takes on the `guess`.

        A lower bound of 0 says nothing of the scale, so half its starts are spread over decades.
        """
        unit = Sampler("lhs", count, seed, dict.fromkeys(self.bounds, (0, 1)))(np.arange(count))
        for key, x in unit.items():
            if self.bounds[key][0] == 0:
                x[1::2] = 10 ** (-8 * x[1::2] ** 2)
            if key in guess and self.bounds[key][0] < guess[key] < self.bounds[key][1]:
                x[0] = self.coordinate(key, guess[key])
        return np.column_stack(list(unit.values()))
