"""Warnings that R0, the equilibria or the bifurcation may not be what the user meant to ask for.

Each function returns a list of messages, which is empty if all is well. A sweep and
`epijax.analyse` both show these messages. A *run* is one set of the model's values.
"""

from collections.abc import Iterable

import numpy as np

from epijax.analysis.checks.trials import STATES_DIFFER
from epijax.analysis.structure.infection import InfectionStructure
from epijax.dynamics.equations import Equations
from epijax.model.system import with_dependencies

INCOMPLETE_SEARCH = (
    "endemic: the search cannot vouch for its count in {runs}, in which `endemic_complete` is 0. "
    "The equilibria that it gives are true ones, but there may be more. It never vouches for "
    "several strains together, nor where the other compartments have no single state of rest for "
    "each level of infection."
)
"""The warning for runs in which endemic equilibria may have been missed; `{runs}` counts them."""


def warnings_of_infected(equations: Equations, structure: InfectionStructure) -> list[str]:
    """Return warnings of compartments that infect, or may, but are not listed as infected."""
    listed = equations.system.model.infected
    found = [
        f"{name} is counted as infected, since infection passes from the infected through it to "
        "new cases. Add it to `infected`."
        for name in structure.compartments
        if name not in listed
    ]
    return found + [
        f"R0 leaves out the flow from {name} into the infected, as infection from outside. If it "
        f"is relapse, add {name} to `infected`."
        for name in structure.may_relapse
    ]


def warnings_of_r0_state(at_rest: np.ndarray, at_start: np.ndarray) -> list[str]:
    """Return a warning if R0 depends on the state in which it is taken.

    Vaccination, for example, makes R0 lower at the disease-free equilibrium than in the initial
    population. `at_rest` and `at_start` are those two values of R0, each of shape (runs,). The
    message quotes the first run in which they differ by more than the fraction `STATES_DIFFER`.
    """
    differ = abs(at_rest - at_start) > STATES_DIFFER * np.minimum(at_rest, at_start)
    return [
        f"r0 is {rest:.4g} once the population has come to rest without infection, but {start:.4g} "
        'in the population as it starts. The first is used. Add r0_at = "rest" to [output], '
        'or to analyse(), to keep it, or r0_at = "start" for the second.'
        for rest, start in zip(at_rest[differ][:1], at_start[differ][:1], strict=True)
    ]


def warnings_of_bifurcation(
    equations: Equations, structure: InfectionStructure, names: Iterable[str]
) -> list[str]:
    """Return a warning if a parameter of the new infections also drives another infecting flow.

    An example is a `beta` that also drives reinfection, which is not listed as a new infection. By
    default R0 is brought to 1 by scaling the new infections alone, and that is then not the same as
    changing `beta`. `names` are the parameters to consider.
    """
    system = equations.system
    others = [
        flow.rate
        for flow in system.flows
        if flow not in system.infections
        and flow.target is not None
        and flow.target.compartment in structure.compartments
    ]
    in_infections, in_others = (
        with_dependencies([name for rate in rates for name in rate.names], equations.needs)
        for rates in ([flow.rate for flow in system.infections], others)
    )
    # A fractional model may raise every rate to the power `order`, which is no way to R0 = 1.
    in_both = (in_infections & in_others) - {"order"}
    shared = [name for name in names if name in in_both]
    if not shared:
        return []
    return [
        f"bifurcation: only the new infections are scaled to reach R0 = 1, but {', '.join(shared)} "
        "also acts on another flow into the infected, so the result may depend on its value. To "
        f'move it in every flow, add bifurcation_along = "{shared[0]}" to [output].'
    ]
