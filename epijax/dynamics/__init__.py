"""A model as arrays: its equations, schedules and values, for a block of runs."""
