"""The sweep job: integrate or analyse the model once for each *run*, or set of its values.

`job.py` puts it together from `integration.py` (results over time), `analyses.py` (R0 and
equilibria) and `fuzzy.py` (bounds on either, for fuzzy inputs).
"""
