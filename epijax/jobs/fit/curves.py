"""The fitted model on a fine grid of times, to draw a smooth curve through the data.

A *series* is a fitted column of data, and a *row* is its observation at one time. The curve of the
series `cases` is stored as `cases_curve`. If a row counts cases over a *period*, such as a week,
the curve is the count over a sliding week. The period's length, and its offset from the row's time,
are interpolated between the rows.
"""

from dataclasses import replace

import numpy as np

from epijax.engine.job import Arrays
from epijax.jobs.fit.fitting import Fitting
from epijax.jobs.fit.problem import Trajectories, pad_series, saved_times
from epijax.pytree import padded_length
from epijax.spec.resolve.observations import ObservedSeries

_CURVE_POINTS = 201


class Curves:
    """Chooses the output times that the curves need, and reads the curves from the solution.

    Attributes:
        times: The curves' evenly spaced times. They start at 0, or at the first row of data if that
            is more than half way to the last.
        saved_times: The times at which the model's state is needed: the starts and ends of the
            curves' periods, and the last time that the fit itself needs.
    """

    def __init__(self, fitting: Fitting) -> None:
        row_times, stop = fitting.observations.times, fitting.saved_times[-1]
        first = row_times[0] if row_times[0] > row_times[-1] / 2 else 0
        self.times = np.linspace(first, row_times[-1], _CURVE_POINTS)

        def along_curve(period_ends: np.ndarray) -> np.ndarray:
            """Interpolate one end of the rows' periods to the curve's times."""
            offsets = np.interp(self.times, row_times, period_ends - row_times)
            return np.minimum(self.times + offsets, stop)

        def as_curve(series: ObservedSeries) -> ObservedSeries:
            """Return a series with no data, and with a row at each of the curve's times."""
            return replace(
                series,
                values=np.full((_CURVE_POINTS, *series.values.shape[1:]), np.nan),
                since=along_curve(series.since),
                until=along_curve(series.until),
            )

        curves = [as_curve(series) for series in fitting.observed]
        self.saved_times = np.union1d(saved_times(curves), stop)
        names = [curve.name for curve in curves]
        self._series = dict(zip(names, pad_series(curves, self.saved_times), strict=True))
        self._piece_length = padded_length(len(fitting.saved_times))

    def pieces(self) -> np.ndarray:
        """Return the `saved_times` cut into pieces, by (piece, time).

        Each piece is as long as the fit's own padded array of times, so the program compiled for
        the optimiser can be reused on it. Every piece has the fit's last time appended, so that all
        pieces are integrated over the same span.
        """
        saved, each = self.saved_times, self._piece_length - 1
        pieces = np.pad(saved, (0, -len(saved) % each), mode="edge").reshape(-1, each)
        return np.column_stack([pieces, np.full(len(pieces), saved[-1])])

    def read(self, trajectories: Trajectories) -> Arrays:
        """Return each series' curve by (time, *strata, run), from a solve at the `saved_times`."""
        return {
            name: series.predictions(trajectories)[:_CURVE_POINTS]
            for name, series in self._series.items()
        }
