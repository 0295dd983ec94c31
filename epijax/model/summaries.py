"""The summaries that every compartment has, such as `I_peak`."""

from epijax.model.model import Model

KINDS = {
    "final": "{} at the end",
    "integral": "integral of {} over time",
    "peak": "largest value of {}",
    "peak_time": "time of the largest value of {}",
}


def summary_names(model: Model) -> dict[str, str]:
    """Each summary's name and what it means."""
    return {
        f"{name}_{kind}": meaning.format(name)
        for name in model.compartments
        for kind, meaning in KINDS.items()
    }
