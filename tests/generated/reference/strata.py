"""Arrays over strata.

Every array has an axis for each stratum of the spec, last and in the declared order, of length 1
where the value lacks that stratum. Before them comes one axis for the columns of a matrix. Any axis
before that holds many times or states at once. NumPy's broadcasting then matches strata by name.
"""

import numpy as np


class Strata:
    """The strata of a spec, and where each lies in an array."""

    def __init__(self, labels):
        self.labels = labels
        self.axes = {name: index - len(labels) for index, name in enumerate(labels)}
        self.columns = -len(labels) - 1

    def shape(self, by):
        """Return the shape of a value with the strata `by`, none of them twice."""
        return (1, *(len(labels) if name in by else 1 for name, labels in self.labels.items()))

    def positions(self, by):
        """Return the axis of each stratum in `by`. One that stands twice is a matrix's columns."""
        return [self.columns if name in by[:k] else self.axes[name] for k, name in enumerate(by)]

    def unit(self, by, labels):
        """Return the array over the strata `by` that is 1 at `labels`, and 0 elsewhere."""
        shape, index = list(self.shape([])), [0] * -self.columns
        for axis, name, label in zip(self.positions(by), by, labels, strict=True):
            shape[axis], index[axis] = len(self.labels[name]), self.labels[name].index(label)
        array = np.zeros(shape)
        array[tuple(index)] = 1
        return array

    def owner(self, label):
        """Return the name of the stratum that has `label`."""
        return next(name for name, labels in self.labels.items() if label in labels)

    def along_times(self, values):
        """Return one value for each of many times, shaped to broadcast against strata."""
        return np.reshape(values, (-1, *self.shape([])))
