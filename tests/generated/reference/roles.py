"""Which names change during a run."""

from tests.generated.reference.model import Calibrated


def changes(model, name):
    """Say whether a name can change in a place where a compartment means its initial value."""
    return any(
        source == "t" or source in model.schedules or source in model.assigned
        or source in model.shapes
        for source in _sources(model, name)
    )  # fmt: skip


def changes_continuously(model, name):
    """Say the same of changes other than the jumps at a schedule's edge or an event."""
    return any(
        source == "t" or source in model.shapes
        or (source in model.schedules and model.schedules[source].linear)
        for source in _sources(model, name)
    )  # fmt: skip


def _sources(model, name, current=False):
    """Yield a name and all that it follows. A compartment counts only through a definition."""
    if current or name not in model.shapes:
        yield name
    if name in model.definitions:
        for read in model.definitions[name].names:
            yield from _sources(model, read, current=True)
    elif name in model.schedules:
        for series in model.schedules[name].series:
            for read in {read for value in series.values for read in value.names} - {name}:
                yield from _sources(model, read)
    elif isinstance(model.fixed.get(name), Calibrated):
        for read in model.fixed[name].names:
            yield from _sources(model, read)
