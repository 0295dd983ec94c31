"""Reading case files, which hold observed time series. `series.py` lists the stages."""
