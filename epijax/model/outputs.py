"""The names of what a run can report: `I`, `incidence_cumulative`, `I_peak`, `r0`."""

from collections.abc import Collection
from typing import Literal, NamedTuple

from epijax.errors import InputError
from epijax.expressions.formula import Formula, doubled
from epijax.model.model import Model
from epijax.model.system import System

ANALYSES = ("r0", "r0_sensitivity", "dfe", "endemic", "bifurcation")
RT = "rt"

_MEANINGS = {
    "value": "{}",
    "cumulative": "running integral of {}",
    "final": "{} at the end",
    "integral": "integral of {} over time",
    "peak": "largest value of {}",
    "peak_time": "time of the largest value of {}",
}
ALONG_TIME = ("value", "cumulative")
OF_EVENTS = {"time": "first time of {}", "count": "firings of {}"}


class AnalysisOptions(NamedTuple):
    """How the `ANALYSES` are done, where the user says.

    Attributes:
        r0_at: The state in which R0 and its elasticities are taken.
        bifurcation_along: The parameter that is moved to reach R0 = 1.
    """

    r0_at: Literal["start", "rest"] | None = None
    bifurcation_along: str | None = None

    def check(self, summaries: Collection[str]) -> "AnalysisOptions":
        """These options, unless one of them acts on none of the `summaries`."""
        if self.r0_at not in (None, "start", "rest"):
            raise InputError(f'r0_at: expected "start" or "rest", not {self.r0_at!r}')
        if self.r0_at and {"r0", "r0_sensitivity"}.isdisjoint(summaries):
            raise InputError(
                "r0_at acts on the summaries r0 and r0_sensitivity, and neither is listed. For R0 "
                'as an input, write beta = { r0 = ..., at = "start" }'
            )
        if self.bifurcation_along is not None and "bifurcation" not in summaries:
            raise InputError("bifurcation_along acts on the summary bifurcation; list that too")
        return self


class Output(NamedTuple):
    """One `kind` of report on a quantity."""

    name: str
    kind: str
    quantity: Formula


def has_rt(model: Model) -> bool:
    return bool(model.infected) and model.new_infections is not None


def outputs_of(
    system: System, changing: Collection[str] = (), events: Collection[str] = ()
) -> dict[str, Output]:
    """All that integration offers; `changing` has the names that are scheduled or set.

    A user's own name wins over one made with a suffix, and a compartment's over any other's.
    """
    model = system.model
    defined = [name for name in system.definitions if name not in system.derived]
    others = [n for n in dict.fromkeys([*defined, *changing]) if n.isidentifier()]
    if has_rt(model) and RT not in system.axes:
        others.append(RT)

    def made(names: Collection[str]) -> dict[str, Output]:
        quantities = [Formula.named(name, system.axes.get(name, ())) for name in names]
        return {
            (name := q.text if kind == "value" else f"{q.text}_{kind}"): Output(name, kind, q)
            for kind in reversed(_MEANINGS)
            for q in quantities
            if not doubled(q.axes)
        }

    offered = made(others)
    offered = {name: output for name, output in offered.items() if name not in model.derived}
    for name in events:
        for kind in OF_EVENTS:
            if (full := f"{name}_{kind}") in offered or full in made(model.compartments):
                raise InputError(f"event.{name}: {full} would mean two things; rename the event")
            offered[full] = Output(full, kind, Formula.named(name))
    return offered | {name: o for name, o in made(model.compartments).items() if name not in others}


def describe(output: Output, system: System) -> str:
    name = output.quantity.text
    if name in system.model.words:
        return (_MEANINGS | OF_EVENTS)[output.kind].format(system.model.words[name])
    if output.kind == "value" and name in system.model.initial:
        return f"compartment {name}"
    if output.kind == "value" and name not in system.axes:
        return "effective reproduction number"
    return (_MEANINGS | OF_EVENTS)[output.kind].format(name)
