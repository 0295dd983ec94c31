"""Runs a case through epijax, and judges the result by the reference."""

import dataclasses
import re
import tempfile
import warnings
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

import numpy as np

import epijax
from tests.generated import reference


class Outcome(StrEnum):
    AGREED = "agreed"
    REFUSED = "refused"  # By name, and as the reference foresaw.
    SKIPPED = "skipped"  # They differ only where the reference's own answer is ill-conditioned.
    FAILED = "failed"


@dataclass
class Verdict:
    """`kind` is the same for failures that look alike. `output` and `place` say where it was."""

    outcome: Outcome
    kind: str = ""
    detail: str = ""
    output: str | None = None
    place: dict | None = None


def run(case):
    """Return the dataset that epijax makes of a case, from its files as a user would write them."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return epijax.run(case.write(Path(folder)), workers=1)


def tolerance(case):
    """Return the error allowed, as a share of an output's scale."""
    return max(1e-5, 1000 * _rtol(case))


def _rtol(case):
    return case.spec.get("solver", {}).get("rtol", 1e-6)


def has_meaning(case):
    """Say whether the reference can read a case and give each of its outputs."""
    try:
        for _, one in reference.runs(reference.read(case)):
            _answer(one, reference.QUICK)
    except (reference.Refused, KeyError, NotImplementedError):
        return False
    return True


def judge(case):
    """Return the verdict on what epijax does with a case."""
    try:
        model = reference.read(case)
        runs = [(place, one, _answer(one, reference.QUICK)) for place, one in reference.runs(model)]
    except reference.Refused as refusal:
        return _judge_refusal(case, refusal)
    try:
        results = run(case)
    except epijax.InputError as error:
        if _names_any(error, reference.may_be_refused_for(model)):
            return Verdict(Outcome.REFUSED, "an odd spelling")
        return Verdict(Outcome.FAILED, f"refused a valid spec: {_gist(error)}", str(error))
    except Exception as error:
        return _crash(error)
    verdict = Verdict(Outcome.AGREED)
    for place, one, answer in runs:
        result = results.isel(place)
        if _differences(result, answer, model, tolerance(case)):
            verdict = dataclasses.replace(_look_closely(result, one, case), place=place)
            if verdict.outcome is Outcome.FAILED:
                break
    return verdict


def _judge_refusal(case, refusal):
    try:
        run(case)
    except epijax.InputError as error:
        if _names_any(error, refusal.names):
            return Verdict(Outcome.REFUSED, refusal.reason)
        detail = f"Expected {refusal}. Got: {error}"
        return Verdict(Outcome.FAILED, f"refused for another cause: {_gist(error)}", detail)
    except Exception as error:
        return _crash(error)
    return Verdict(Outcome.FAILED, f"not refused: {refusal.reason}", str(refusal))


def _look_closely(result, one, case):
    """Judge a run that differs from the quick reference, by a careful one and its conditioning.

    An output is ill-conditioned if errors ten times the solver's `rtol` move the reference's own
    answer by more than the tolerance.
    """
    answer = _answer(one, reference.CAREFUL)
    differences = _differences(result, answer, one.model, tolerance(case))
    if not differences:
        return Verdict(Outcome.AGREED)
    for nudge in (10 * _rtol(case), -10 * _rtol(case)):
        nudged = _answer(one, dataclasses.replace(reference.CAREFUL, nudge=nudge))
        if _status(nudged) != _status(answer):
            return Verdict(Outcome.SKIPPED, "status")
        for name in set(differences) - {"status"}:
            if not answer[name].agrees(nudged[name].value, tolerance(case)):
                del differences[name]
    if not differences:
        return Verdict(Outcome.SKIPPED, "ill-conditioned")
    name = min(differences, key=lambda name: _FAMILIES.index(_family(name, one.model)))
    if name == "status":
        return Verdict(Outcome.FAILED, differences[name], differences[name])
    return Verdict(Outcome.FAILED, f"wrong {_family(name, one.model)}", differences[name], name)


def _answer(one, accuracy):
    """Return the reference's outputs for a run, or the way in which it fails."""
    try:
        return reference.outputs(one, accuracy)
    except reference.Failed as failure:
        return failure


def _status(answer):
    return answer.status if isinstance(answer, reference.Failed) else "ok"


def _differences(result, answer, model, allowed):
    """Return a description of each output of one run that is not as expected, by name."""
    flags = result["status"].attrs
    meanings = dict(zip(flags["flag_values"], flags["flag_meanings"].split(), strict=True))
    status = meanings[int(result["status"])]
    if status != _status(answer):
        return {"status": f"status {status}, where {_status(answer)} is right"}
    differences = {}
    for name, expected in answer.items() if status == "ok" else ():
        got = _with_all_strata(result[name], model)
        if got.shape != expected.value.shape or not expected.agrees(got, allowed):
            differences[name] = f"{name} is\n{got.squeeze()}\nand not\n{expected.value.squeeze()}"
    return differences


def _with_all_strata(variable, model):
    """Return the values with the reference's axes: any time, and then every stratum."""
    strata = list(model.strata.labels)
    sizes = {name: variable.sizes.get(name, 1) for name in strata}
    ordered = variable.variable.transpose(..., *(name for name in strata if name in variable.dims))
    times = [variable.sizes["time"]] if "time" in variable.dims else []
    return np.reshape(ordered.values, (*times, *sizes.values()))


# Where several outputs are wrong, the first of these is likely the nearest to the cause.
_FAMILIES = ["parameter", "r0", "event count", "event time", "value", "integral", "peak", "rt"]


def _family(name, model):
    if name in ("r0", "rt"):
        return name
    if name in model.fixed and name in model.output.get("summaries", []):
        return "parameter"
    for endings, family in [
        (("_peak", "_peak_time"), "peak"),
        (("_integral", "_cumulative"), "integral"),
        ("_count", "event count"),
        ("_time", "event time"),
    ]:
        if name.endswith(endings):
            return family
    return "value"


def _names_any(error, names):
    return any(
        re.search(rf"(?<![a-zA-Z]){re.escape(name)}(?![a-zA-Z])", str(error)) for name in names
    )


def _crash(error):
    return Verdict(Outcome.FAILED, f"{type(error).__name__}: {_gist(error)}", repr(error))


def _gist(error):
    """Return the start of a message without the paths, names and numbers of one spec."""
    text = re.sub(r"\S*[/._\d]\S*\w\S*|'[^']*'|`[^`]*`|\S*\d\S*", "", str(error))
    return " ".join(text.split()[:8])
