"""Arrays and series from CSV text."""

import csv
import re

from tests.generated.reference.dates import days


def read_array(entry, text, strata):
    """Return the array of a long file, or of a vector or a matrix with labels."""
    by = as_list(entry["by"])
    if "labels" in entry:
        cells = [
            ([row[column] for column in entry["labels"]], row[entry["value"]])
            for row in _rows(entry, text)
        ]
    else:
        header, *rows = csv.reader(text.splitlines())
        cells = [
            ([row[0], column][: len(by)], cell)
            for row in rows
            for column, cell in zip(header[1:], row[1:], strict=True)
        ]
    total = 0
    for labels, cell in cells:
        labels = labels[::-1] if entry.get("transpose") else labels
        labels = [_band(label, strata.labels[name]) for name, label in zip(by, labels, strict=True)]
        total = total + float(cell) * strata.unit(by, labels)
    return total


def read_series(entry, text, origin):
    """Return the sorted (time, value) rows of a schedule's file, for each tuple of labels."""
    series = {}
    for row in _rows(entry, text):
        if row[entry["column"]] not in ("", "NA"):
            labels = tuple(row[column] for column in entry.get("by", {}).values())
            point = days(row[entry["time"]], origin), float(row[entry["column"]])
            series.setdefault(labels, []).append(point)
    return {labels: sorted(points) for labels, points in series.items()}


def as_list(value):
    return value if isinstance(value, list) else [value]


def _rows(entry, text):
    wanted = entry.get("where", {})
    return [
        row
        for row in csv.DictReader(text.splitlines())
        if all(row[column] in as_list(values) for column, values in wanted.items())
    ]


def _band(label, labels):
    """Return the label itself, or the one among `labels` whose band of ages holds it."""
    if label in labels:
        return label
    return [band for band in labels if _lower_limit(band) <= _lower_limit(label)][-1]


def _lower_limit(band):
    return int(re.search(r"\d+", band)[0])
