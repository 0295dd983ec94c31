"""Reading the files that people bring, as agencies and spreadsheets write them.

- `cases/` reads observed time series, `arrays/` populations and contact matrices, and `samples.py`
  a list of runs. `epijax.spec.resolve` calls these three readers with a file's bytes.
- The readers share `sheets/` (rows and cells), `dates/` and `labels/` (age bands and the like).

Nothing ambiguous is settled silently: it is refused with its row, or explained in a note. Importing
these modules loads no library but NumPy.
"""

MAX_ENTRIES = 25_000_000
"""The most elements of one array, read or computed. It is here so as to be cheap to import."""
