"""Named results of integration: trajectories, and summaries such as `I_peak`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jax import Array

from epijax.model.model import Model
from epijax.solve.method import Differentiation, Outcome, Request
from epijax.solve.summaries import Summaries


@dataclass(frozen=True)
class Outputs:
    """Translates between names and the rows of a `Request` and an `Outcome`."""

    model: Model
    trajectories: tuple[str, ...]
    summaries: tuple[str, ...]

    def request(self, differentiation: Differentiation = "none") -> Request:
        integrand = self._integrand if self._rows("integral") else None
        summaries = Summaries(self._rows("peak", "peak_time"), integrand)
        rows = tuple(map(self.model.compartments.index, self.trajectories))
        return Request(rows, summaries, differentiation)

    def read(self, outcome: Outcome) -> dict[str, Array]:
        """The arrays by name, with the runs on the last axis."""
        peaks, tally = self._rows("peak", "peak_time"), outcome.tally
        tables = {
            "final": (outcome.final, range(len(outcome.final))),
            "integral": (tally.integral, self._rows("integral")),
            "peak": (tally.peak, peaks),
            "peak_time": (tally.peak_time, peaks),
        }
        arrays = {
            f"{self.model.compartments[row]}_{kind}": values
            for kind, (table, rows) in tables.items()
            if table is not None
            for row, values in zip(rows, table, strict=True)
        }
        paths = () if outcome.trajectories is None else outcome.trajectories.swapaxes(0, 1)
        named = dict(zip(self.trajectories, paths, strict=True))
        return named | {name: arrays[name] for name in self.summaries}

    def _rows(self, *kinds: str) -> tuple[int, ...]:
        return tuple(
            row
            for row, name in enumerate(self.model.compartments)
            if any(f"{name}_{kind}" in self.summaries for kind in kinds)
        )

    def _integrand(self, t: Array, y: Sequence[Array], p: Mapping[str, Array]) -> list[Array]:
        return [y[row] for row in self._rows("integral")]
