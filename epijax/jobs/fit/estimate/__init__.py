"""The best estimate of a fit and its confidence intervals. `estimator.py` is the entry point.

This code runs on NumPy. It decides which points to hand to the compiled search in `../kernel.py`.
"""
