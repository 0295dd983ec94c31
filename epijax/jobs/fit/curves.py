"""The fitted series at enough times for a smooth picture."""

from dataclasses import replace

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.fit.fitting import Fitting, series_of
from epijax.jobs.fit.problem import Levels, saved_times
from epijax.pytree import bucket
from epijax.spec.resolve.observations import ObservedSeries

_POINTS = 201


class Curves:
    """A count's period keeps its place and length beside each of the `times`.

    Attributes:
        saved: The times at which the levels are needed. The last is that of the fit.
    """

    def __init__(self, fitting: Fitting) -> None:
        rows, stop = fitting.observations.times, fitting.saved[-1]
        self.times = np.linspace(rows[0] if rows[0] > rows[-1] / 2 else 0, rows[-1], _POINTS)

        def between(ends: np.ndarray) -> np.ndarray:
            return np.minimum(self.times + np.interp(self.times, rows, ends - rows), stop)

        def smooth(own: ObservedSeries) -> ObservedSeries:
            blank = np.full((_POINTS, *own.values.shape[1:]), np.nan)
            return replace(own, values=blank, since=between(own.since), until=between(own.until))

        observed = [*map(smooth, fitting.observed)]
        self.saved = np.union1d(saved_times(observed), stop)
        self._series = dict(
            zip([own.name for own in observed], series_of(observed, self.saved), strict=True)
        )
        self._length = bucket(len(fitting.saved))

    def pieces(self) -> np.ndarray:
        """The `saved` times in rows that the fit's own program takes. Each ends with the last."""
        saved, each = self.saved, self._length - 1
        rows = np.pad(saved, (0, -len(saved) % each), mode="edge").reshape(-1, each)
        return np.column_stack([rows, np.full(len(rows), saved[-1])])

    def __call__(self, levels: Levels) -> Arrays:
        """Each series by (time, *strata, run), from the levels at the `saved` times."""
        return {name: series.means(levels)[:_POINTS] for name, series in self._series.items()}
