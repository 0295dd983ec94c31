"""The sweep job: solve or analyse the model once for every run of a design.

`job.py` puts it together from `integration.py`, `analyses.py` and `fuzzy.py`.
"""
