"""A plain interpreter of specs, on NumPy and SciPy.

It is written from the manual and imports nothing of epijax. It knows the part of the language that
the generator writes. In order:

    model         reads the tables into flows, schedules and events
    refusals      says which specs have no meaning
    values        gives each name its value, in a run and at a moment
    solve         integrates from one change to the next, and `events` acts between
    outputs       reads the results from the solution, with R0 and Rt from `reproduction`
"""

from tests.generated.reference.errors import Failed, Refused
from tests.generated.reference.model import Model
from tests.generated.reference.outputs import outputs
from tests.generated.reference.refusals import check, may_be_refused_for
from tests.generated.reference.solve import CAREFUL, QUICK, Accuracy
from tests.generated.reference.values import runs

__all__ = [
    "CAREFUL",
    "QUICK",
    "Accuracy",
    "Failed",
    "Refused",
    "may_be_refused_for",
    "outputs",
    "read",
    "runs",
]


def read(case):
    """Return the model of a case, or raise `Refused` if the manual gives it no meaning."""
    model = Model(case)
    check(model)
    return model
