"""Reading the files that people bring, as agencies and spreadsheets write them.

- `cases/` reads observed time series, `arrays/` populations and contact matrices, and `samples.py`
  a list of runs. `epijax.spec.resolve` calls these three with a file's bytes.
- `sheets/`, `dates/` and `labels/` are what they share.

Nothing ambiguous is settled silently: it is refused with its row, or explained in a note. Importing
these modules loads no library but NumPy.
"""

MAX_ENTRIES = 25_000_000
"""The most entries of one array, read or computed. Here, a model can import it cheaply."""
