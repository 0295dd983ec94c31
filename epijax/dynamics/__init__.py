"""A model as JAX arrays: its equations, values, schedules and events, for many runs at a time.

A *run* is one solve with one set of values. `Equations` has the model's functions, `Problem` adds
the values that all runs share, and `Block` has the arrays of the runs that are solved together.
"""
