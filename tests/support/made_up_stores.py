"""Datasets laid out like stores, and what a picture of one shows."""

import json

import numpy as np
import xarray as xr

AGES = ["0-19", "20-39", "40+"]
TIME = np.arange(11.0)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(1, 2, shape)


def store(variables, runs=(), status=1, job="sweep", spec=None, words=None, **coords):
    """`variables` has the dimensions of each, in one text, and its values."""
    labels = {
        name: np.array(own, object) if isinstance(own, list) and isinstance(own[0], str) else own
        for name, own in coords.items()
    }
    data = xr.Dataset(
        {
            name: (dims.split(), values, {"long_name": (words or {}).get(name, name)})
            for name, (dims, values) in variables.items()
        },
        labels,
        {"job": job, "spec": json.dumps(spec or {}), "infected": '["I"]'},
    )
    shape = [data.sizes[dim] for dim in runs]
    return data.assign(status=(runs, np.broadcast_to(status, shape).astype("uint8")))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def title(ax):
    return ax.get_title("right")


def line(ax, label):
    (found,) = [own for own in ax.lines if own.get_label() == label]
    return found


def ticks(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def band(collection):
    """The lower and the upper edge of what `fill_between` drew."""
    x, y = collection.get_paths()[0].vertices.T
    return np.array([[y[x == at].min(), y[x == at].max()] for at in np.unique(x)]).T
