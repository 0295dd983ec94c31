"""What flows do to the state."""

import numpy as np


def derivative(moment, flows=None):
    """Return the state's rate of change under ageing, travel and `flows`, by default all."""
    model = moment.model
    change = net_change(moment, model.flows if flows is None else flows)
    compartments = model.unpack(change) if model.moves else {}
    for move in model.moves:
        rate = moment.evaluate(move.rate)
        for name in move.compartments:
            compartments[name] += _moved(rate, moment.value(name), move.axis, model.strata.columns)
    return change


def net_change(moment, flows):
    """Return what `flows` add to each entry of the state, less what they take."""
    change = np.zeros_like(moment.state)
    compartments = moment.model.unpack(change)
    for flow in flows:
        amount = moment.evaluate(flow.rate)
        if flow.source:
            compartments[flow.source.name] -= _share(amount, flow.source)
        if flow.target:
            compartments[flow.target.name] += _share(amount, flow.target)
    return change


def _share(amount, end):
    """Return a flow's amount with the strata of one of its ends."""
    if end.lacks and np.ndim(amount):
        amount = amount.sum(axis=end.lacks, keepdims=True)
    return amount if end.unit is None else amount * end.unit


def _moved(rate, people, axis, columns):
    """Return the net change by a matrix from row to column, or by a vector to the next label."""
    moving = rate * people
    if moving.shape[columns] > 1:
        arriving = moving.sum(axis=axis, keepdims=True).swapaxes(axis, columns)
        return arriving - moving.sum(axis=columns, keepdims=True)
    moving.swapaxes(axis, -1)[..., -1] = 0
    return np.roll(moving, 1, axis=axis) - moving
