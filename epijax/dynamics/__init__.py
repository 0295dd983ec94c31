"""A model as JAX arrays: its equations, values, schedules and events, for many runs at a time.

`Equations` holds the functions, `Problem` adds the values that all runs of a job share, and `Block`
has the arrays of the runs that are solved together.
"""
