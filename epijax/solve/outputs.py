"""Named results of a solve: trajectories such as `I`, and summaries such as `I_peak`.

An *output* has a *quantity*, which is a formula, and a *kind*: `I_peak` has the quantity `I` and
the kind "peak". The solver knows only lists of formulas, whose values it stacks as *rows*, one for
each formula in each stratum. A sweep, control, fit or simulation uses `Outputs` on both sides of
`integrate`: to turn the outputs that it wants into a request, and to turn the result back into
arrays by name. A *block* is several runs (sets of parameter values) that are solved together, and
the runs are on the last axis of every array.
"""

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
    """Translates between the `wanted` outputs and the rows of a solve's request and result."""

    wanted: tuple[Output, ...]

    def request(self, differentiation: Differentiation = "none") -> SolveRequest:
        """Return what a solve must keep for these outputs."""
        return SolveRequest(
            paths=self._quantities("value"),
            peaks=self._quantities("peak", "peak_time"),
            integrals=self._quantities("integral", "cumulative"),
            cumulative=bool(self._quantities("cumulative")),
            differentiation=differentiation,
        )

    def read(self, block: Block, stop: Scalar, outcome: SolveResult) -> Results:
        """Return each output by name, from a solve of `block` that ended at `stop`.

        An array's axes are the time, if it has one, then its strata, and then the runs.
        """
        request, system, summaries = self.request(), block.equations.system, outcome.summaries

        def by_formula(
            rows: Float[Array, "*any rows runs"] | None, formulas: Sequence[Formula]
        ) -> dict[Formula, Array]:
            """Return each formula's own array, cut out of the stacked `rows`."""
            return dict(zip(formulas, split_rows(rows, formulas, system), strict=True))

        cumulated = request.integrals if request.cumulative else ()
        saved = split_rows(outcome.paths, request.paths + cumulated, system)
        finals = self._quantities("final")
        at_stop = replace(block.with_assigned(outcome.assigned or {}), floored=True)
        final_rows = at_stop.measure(finals, stop, outcome.final) if finals else None
        by_kind = {
            "value": dict(zip(request.paths, saved, strict=False)),
            "cumulative": dict(zip(cumulated, saved[len(request.paths) :], strict=True)),
            "final": by_formula(final_rows, finals),
            "integral": by_formula(summaries.integral, request.integrals),
            "peak": by_formula(summaries.peak, request.peaks),
            "peak_time": by_formula(summaries.peak_time, request.peaks),
        }
        if outcome.firings is not None:
            events = [Formula.named(table.action.name) for table in block.timetables]
            by_kind["time"] = dict(zip(events, outcome.firings.time, strict=True))
            counts = outcome.firings.number.astype(outcome.final.dtype)
            by_kind["count"] = dict(zip(events, counts, strict=True))
        return {output.name: by_kind[output.kind][output.quantity] for output in self.wanted}

    def status(self, block: Block, outcome: SolveResult, results: Results) -> Codes:
        """Return each run's status, with UNDEFINED for a solved run that has a NaN summary."""
        status = outcome.status
        for output in self.wanted:
            if output.kind not in ALONG_TIME and may_be_undefined(output, block.equations.system):
                has_nan = jnp.isnan(results[output.name]).reshape(-1, len(status)).any(axis=0)
                status = jnp.where(has_nan & (status == Status.OK), int(Status.UNDEFINED), status)
        return status

    def _quantities(self, *kinds: str) -> tuple[Formula, ...]:
        """Return the formulas of the outputs of these kinds, each once and in order."""
        return tuple(dict.fromkeys(o.quantity for o in self.wanted if o.kind in kinds))


def may_be_undefined(output: Output, system: System) -> bool:
    """Return whether the output can lack a value in a run that was solved.

    A ratio such as `I/N` can, where N is 0. A compartment cannot, and the NaN time of an event that
    never fired is a valid answer.
    """
    return output.kind not in OF_EVENTS and output.quantity.text not in system.rows


def split_rows(
    rows: Float[Array, "*any rows runs"] | None, formulas: Sequence[Formula], system: System
) -> list[Float[Array, "..."]]:
    """Split the stacked values of the formulas into one array for each formula.

    With three age groups, the 6 rows of `S` and `I` become two arrays of the shape (3, runs).
    Leading axes, such as time, are kept. `rows` may be None if there are no formulas.
    """
    parts, start = [], 0
    for formula in formulas:
        assert rows is not None
        end = start + system.strata.size(formula.axes)
        shape = (*rows.shape[:-2], *system.strata.shape(formula.axes), -1)
        parts.append(rows[..., start:end, :].reshape(shape))
        start = end
    return parts
