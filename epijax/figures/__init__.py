"""Pictures of stores, which are the xarray datasets that hold a job's results.

`plot.py` is the entry. `variables.py` picks what to show and `choose.py` picks the kind of picture.
Each kind is a function that draws one `Panel` on one matplotlib axis.
"""
