"""What a change in the loss means statistically."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class LossScale:
    """Turns a rise in the loss into standard errors.

    Attributes:
        squares: Whether the loss is a sum of squares, and not a negative log density.
        freedom: Observations less free values; infinite if the spread is not estimated.
        least_variance: What the solver's own error allows, for data that fit exactly.
    """

    squares: bool
    freedom: float
    least_variance: float

    def unit(self, loss: float) -> float:
        """The rise in the loss that is one unit of log-likelihood."""
        if not self.squares:
            return 1.0
        return 2 * max(loss / max(self.freedom, 1), self.least_variance)

    def margin(self, loss: float) -> float:
        """Two fits whose losses differ by less are as good as each other."""
        return 0.01 * self.unit(loss)

    @cached_property
    def critical(self) -> float:
        """Student's 97.5% quantile. SciPy's would add a tenth to the time of a small, cached fit.

        The angle arctan(t / sqrt(n)) has the density cos^(n - 1).
        """
        if not self.freedom >= 1:
            return np.nan
        n = min(self.freedom, 1e8)
        angles = np.linspace(0, min(np.pi / 2, 8 / np.sqrt(n)), 10_001)
        mass = np.cumsum(np.cos((angles[1:] + angles[:-1]) / 2) ** (n - 1))
        return float(np.sqrt(n) * np.tan(np.interp(0.95 * mass[-1], mass, angles[1:])))

    def distance(self, losses: np.ndarray, best: float) -> np.ndarray:
        return np.sqrt(2 * np.maximum(losses - best, 0) / self.unit(best))
