"""The names of what a run can report: `I`, `incidence_cumulative`, `I_peak`, `r0`.

A run is one solve with one set of values. Most outputs are a *quantity*, such as a compartment or a
*definition* (a named formula like `incidence = beta*S*I`), with a suffix that gives the *kind* of
report. The `ANALYSES` are the outputs about R0 and equilibria, which are not read from a run's
trajectory; `dfe` is the disease-free equilibrium. A *spec*, the user's TOML file, lists outputs
over time as `trajectories`, and all others as `summaries`.
"""

from collections.abc import Collection
from typing import Literal, NamedTuple

from epijax.errors import InputError
from epijax.expressions.formula import Formula, doubled_strata
from epijax.model.model import Model
from epijax.model.system import System

ANALYSES = ("r0", "r0_sensitivity", "dfe", "endemic", "bifurcation")
RT = "rt"
"""The name of the effective reproduction number, unless the user has defined their own `rt`."""

# Each kind of output, with the words that describe it.
_MEANINGS = {
    "value": "{}",
    "cumulative": "running integral of {}",
    "final": "{} at the end",
    "integral": "integral of {} over time",
    "peak": "largest value of {}",
    "peak_time": "time of the largest value of {}",
}
ALONG_TIME = ("value", "cumulative")
"""The kinds of output that have a value at every saved time."""
OF_EVENTS = {"time": "first time of {}", "count": "firings of {}"}
"""The kinds of output of an event, as in `lockdown_time`, with the words that describe them."""


class AnalysisOptions(NamedTuple):
    """The user's options for the `ANALYSES`. None means the default.

    Attributes:
        r0_at: The state in which R0 and its elasticities are taken: the population as it starts, or
            once it has come to rest without infection.
        bifurcation_along: The parameter that is moved to reach R0 = 1.
    """

    r0_at: Literal["start", "rest"] | None = None
    bifurcation_along: str | None = None

    def check(self, summaries: Collection[str]) -> "AnalysisOptions":
        """Return these options, or raise `InputError` if one is invalid or would go unused.

        Args:
            summaries: The names of the outputs that the user asks for.
        """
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
    """One report on a quantity.

    Attributes:
        name: Such as `I_peak`.
        kind: The name's suffix, such as "peak", or "value" if it has none.
        quantity: What is reported on. For an event's output, it only carries the event's name.
    """

    name: str
    kind: str
    quantity: Formula


def has_rt(model: Model) -> bool:
    """Return whether the model says enough about infection for Rt to be computed."""
    return bool(model.infected) and model.new_infections is not None


def outputs_of(
    system: System, changing: Collection[str] = (), events: Collection[str] = ()
) -> dict[str, Output]:
    """Return, by name, every output that a solve over time can give.

    Names can clash. A definition that the user calls `I_peak` wins over the peak of I. Between two
    names made with suffixes, a compartment's output wins.

    Args:
        changing: The parameters and constants that a schedule, an event or a control changes.
        events: The names of the events.
    """
    model = system.model
    defined = [name for name in system.definitions if name not in system.derived]
    others = [name for name in dict.fromkeys([*defined, *changing]) if name.isidentifier()]
    if has_rt(model) and RT not in system.axes:
        others.append(RT)
    of_others, of_compartments = (_every_kind(n, system) for n in (others, model.compartments))

    offered = {name: output for name, output in of_others.items() if name not in model.derived}
    for event in events:
        for kind in OF_EVENTS:
            name = f"{event}_{kind}"
            if name in offered or name in of_compartments:
                raise InputError(f"event.{event}: {name} would mean two things; rename the event")
            offered[name] = Output(name, kind, Formula.named(event))
    return offered | {name: o for name, o in of_compartments.items() if name not in others}


def _every_kind(names: Collection[str], system: System) -> dict[str, Output]:
    """Return every kind of output for each named quantity. A matrix has no outputs."""
    quantities = [Formula.named(name, system.axes.get(name, ())) for name in names]
    outputs = {}
    for kind in reversed(_MEANINGS):  # Plain names come last, so that they win any clash.
        for quantity in quantities:
            name = quantity.text if kind == "value" else f"{quantity.text}_{kind}"
            if not doubled_strata(quantity.axes):
                outputs[name] = Output(name, kind, quantity)
    return outputs


def describe_output(output: Output, system: System) -> str:
    """Return an output's meaning in words, for its `long_name` in the stored results."""
    name, template = output.quantity.text, (_MEANINGS | OF_EVENTS)[output.kind]
    if name in system.model.words:
        return template.format(system.model.words[name])
    if output.kind == "value" and name in system.model.initial:
        return f"compartment {name}"
    if output.kind == "value" and name not in system.axes:  # Only `RT` is not listed there.
        return "effective reproduction number"
    return template.format(name)
