"""The variables that each analysis gives, with their descriptions and dimensions.

An *analysis* is a result that needs no integration over time, and may have several variables: `dfe`
gives `dfe_exists`, `dfe_stable`, `S_dfe` and so on. The arrays on disk are laid out from this list
before anything is computed. The other files of this package compute the values, under the same
names. A *run* is one set of the model's values.
"""

from typing import NamedTuple

from epijax.analysis.checks.analyses import INCOMPLETE_SEARCH
from epijax.model.system import System


class AnalysisVariable(NamedTuple):
    """What is known of a result of an analysis before it is computed.

    Attributes:
        description: What the result means, in a phrase.
        dims: The result's dimensions within one run: strata, `parameter` for elasticities, or
            `branch`, which numbers the endemic equilibria.
        warning: If not empty, what to tell the user when the result is 0 in some runs. It has the
            placeholder `{runs}` for a phrase such as "3 of 10 runs".
    """

    description: str
    dims: tuple[str, ...] = ()
    warning: str = ""


def variables_of_analysis(name: str, system: System) -> dict[str, AnalysisVariable]:
    """Return the variables that the analysis `name` gives for a model.

    A name that is no analysis must be a derived quantity, a formula that the model defines. It
    gives one variable, of the same name.
    """

    def compartments(equilibrium: str, dims: tuple[str, ...]) -> dict[str, AnalysisVariable]:
        """Return a variable for each compartment at an equilibrium, such as `S_dfe`."""
        return {
            f"{c}_{name}": AnalysisVariable(f"{c} at the {equilibrium}", dims + system.axes[c])
            for c in system.model.compartments
        }

    branch = ("branch",)
    match name:
        case "r0":
            return {"r0": AnalysisVariable("basic reproduction number")}
        case "r0_sensitivity":
            return {"r0_sensitivity": AnalysisVariable("elasticity of R0", ("parameter",))}
        case "dfe":
            return {
                "dfe_exists": AnalysisVariable("1 if there is a disease-free equilibrium"),
                "dfe_stable": AnalysisVariable("1 if the disease-free equilibrium is stable"),
                **compartments("disease-free equilibrium", ()),
            }
        case "endemic":
            return {
                "endemic_count": AnalysisVariable("number of endemic equilibria"),
                "endemic_complete": AnalysisVariable(
                    "1 if the search vouches for the count", warning=INCOMPLETE_SEARCH
                ),
                "endemic_stable": AnalysisVariable(
                    "1 if the endemic equilibrium is stable", branch
                ),
                **compartments("endemic equilibrium", branch),
            }
        case "bifurcation":
            return {
                "backward_bifurcation": AnalysisVariable(
                    "1 if the bifurcation at R0 = 1 is backward"
                ),
                "bifurcation_a": AnalysisVariable("centre-manifold coefficient a"),
                "bifurcation_b": AnalysisVariable("centre-manifold coefficient b"),
            }
    return {name: AnalysisVariable(f"derived quantity {name}", system.axes[name])}
