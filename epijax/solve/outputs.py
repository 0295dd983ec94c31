"""Named results of integration: trajectories, and summaries such as `I_peak`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.dynamics.block import Block
from epijax.dynamics.request import Differentiation, SolveRequest, SolveResult
from epijax.expressions.formula import Formula
from epijax.model.outputs import ALONG_TIME, OF_EVENTS, Output
from epijax.model.system import System
from epijax.numerics.shapes import Codes, Results, Scalar
from epijax.status import Status


@dataclass(frozen=True)
class Outputs:
    """Translates between names and the rows of a `SolveRequest` and an `SolveResult`."""

    wanted: tuple[Output, ...]

    def request(self, differentiation: Differentiation = "none") -> SolveRequest:
        return SolveRequest(
            paths=self._quantities("value"),
            peaks=self._quantities("peak", "peak_time"),
            integrals=self._quantities("integral", "cumulative"),
            cumulative=bool(self._quantities("cumulative")),
            differentiation=differentiation,
        )

    def read(self, block: Block, stop: Scalar, outcome: SolveResult) -> Results:
        """The arrays by name, with any time first and the runs last."""
        request, finals, tally = self.request(), self._quantities("final"), outcome.tally
        system, floored = (
            block.equations.system,
            replace(block.holding(outcome.held or {}), floored=True),
        )
        saved = split_rows(
            outcome.paths, request.paths + request.integrals * request.cumulative, system
        )
        last = floored.measure(finals, stop, outcome.final) if finals else None
        tables = {
            "value": (request.paths, saved),
            "cumulative": (request.integrals, saved[len(request.paths) :]),
            "final": (finals, split_rows(last, finals, system)),
            "integral": (request.integrals, split_rows(tally.integral, request.integrals, system)),
            "peak": (request.peaks, split_rows(tally.peak, request.peaks, system)),
            "peak_time": (request.peaks, split_rows(tally.peak_time, request.peaks, system)),
        }
        if outcome.firings is not None:
            events = tuple(Formula.named(table.action.name) for table in block.timetables)
            tables["time"] = (events, list(outcome.firings.time))
            tables["count"] = (events, list(outcome.firings.number.astype(outcome.final.dtype)))
        return {
            name: tables[kind][1][tables[kind][0].index(quantity)]
            for name, kind, quantity in self.wanted
        }

    def status(self, block: Block, outcome: SolveResult, results: Results) -> Codes:
        """The outcome's status, or UNDEFINED for a solved run with NaN in one of its summaries."""
        status = outcome.status
        for output in self.wanted:
            if output.kind not in ALONG_TIME and may_be_undefined(output, block.equations.system):
                lacking = jnp.isnan(results[output.name]).reshape(-1, len(status)).any(axis=0)
                status = jnp.where(lacking & (status == Status.OK), int(Status.UNDEFINED), status)
        return status

    def _quantities(self, *kinds: str) -> tuple[Formula, ...]:
        return tuple(dict.fromkeys(o.quantity for o in self.wanted if o.kind in kinds))


def may_be_undefined(output: Output, system: System) -> bool:
    """Whether the output can lack a value in a run that was solved.

    A compartment cannot, and the NaN time of an event that never fired is an answer.
    """
    return output.kind not in OF_EVENTS and output.quantity.text not in system.rows


def split_rows(
    rows: Float[Array, "*any rows runs"] | None, formulas: Sequence[Formula], system: System
) -> list[Float[Array, "*any runs"]]:
    """Each formula's rows, with an axis for each of its strata."""
    parts, start = [], 0
    for formula in formulas:
        assert rows is not None
        part = rows[..., start : (start := start + system.strata.size(formula.axes)), :]
        parts.append(part.reshape(*part.shape[:-2], *system.strata.shape(formula.axes), -1))
    return parts
