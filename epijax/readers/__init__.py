"""The files that people bring, as agencies and spreadsheets write them.

Nothing ambiguous is settled silently. Importing these modules loads no library but NumPy.
"""

MAX_ENTRIES = 25_000_000
"""Of one array, read or computed. It is here so that a model need not import the readers."""
