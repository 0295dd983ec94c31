"""Lists what a control job asks the solver to measure, and what it writes to the store.

An `Output` is a quantity that the solver measures, such as a trajectory or an integral. A
`Variable` describes an array of the *store*, the results on disk. A *limit* is an inequality on the
solution, such as `I <= capacity`, and a `PreparedSpec` is the user's model and options in resolved
form. `job.py` calls both public functions once, as it is set up.
"""

from dataclasses import replace

from epijax.engine.design.design import variable_name
from epijax.engine.job import Variable, dict_of_distinct_names
from epijax.engine.undefined import with_required
from epijax.jobs.control.problem import RUNNING, TERMINAL, ControlProblem
from epijax.jobs.control.violations import variables_of_limits
from epijax.jobs.preparation import PreparedSpec
from epijax.model.outputs import Output, outputs_of
from epijax.solve.outputs import Outputs, may_be_undefined


def solver_outputs(
    prepared: PreparedSpec, control: ControlProblem, *, with_costates: bool
) -> Outputs:
    """Return what each solve measures: the results to report, the two costs, and the constraints.

    With `with_costates`, every compartment's trajectory is added, since the costates need them all.
    """
    system, limits = prepared.setup.system, control.limits
    reported = [outputs_of(system)[name] for name in system.rows if with_costates]
    for output in prepared.setup.wanted.integrated:
        # A NaN in what is only reported must not reach the gradient.
        reported.append(_undifferentiated(output) if may_be_undefined(output, system) else output)
    reported += [side for limit in limits for side in limit.side_outputs]
    if any(limit.always for limit in limits):  # Trajectories are then differentiated by default.
        reported = [
            _undifferentiated(output) if output.kind == "value" else output for output in reported
        ]
    costs = [
        Output(RUNNING, "integral", control.running),
        Output(TERMINAL, "final", control.terminal),
    ]
    constraints = [output for limit in limits for output in limit.constraint_outputs]
    return Outputs(tuple(dict.fromkeys([*reported, *costs, *constraints])))


def stored_variables(
    prepared: PreparedSpec, control: ControlProblem, *, with_costates: bool
) -> dict[str, Variable]:
    """Return the store's variables, by name.

    They are the optimal controls, the optimality residual, the limits' violations and sides, the
    objective and the requested outputs (each also as `NAME_uncontrolled`), and any costates.
    """
    setup, system, wanted = prepared.setup, prepared.setup.system, prepared.setup.wanted.integrated
    results = {"objective": Variable("objective"), **prepared.variables(wanted)}
    may_be_nan = [output.name for output in wanted if may_be_undefined(output, system)]
    results = with_required(results, ["objective", *may_be_nan])

    pairs = []
    for variable in control.controls:
        dims = (() if variable.constant else ("time",)) + setup.instance.axes(variable.key)
        pairs.append((variable_name(variable.key), Variable(f"optimal {variable.key}", dims)))
    pairs.append(("optimality_residual", Variable("first-order gain left, over what is at stake")))
    pairs += [*variables_of_limits(control.limits).items(), *results.items()]
    for name, result in results.items():
        uncontrolled = replace(result, description=f"{result.description}, uncontrolled")
        pairs.append((f"{name}_uncontrolled", uncontrolled))
    for name in system.rows if with_costates else ():
        costate = Variable(f"costate of {name}", ("time", *system.axes[name]))
        pairs.append((f"{name}_costate", costate))
    return dict_of_distinct_names(pairs)


def _undifferentiated(output: Output) -> Output:
    """Return `output` with its gradient stopped."""
    return output._replace(quantity=output.quantity.then("frozen"))
