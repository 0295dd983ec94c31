"""Models and the values they run with. Mathematics only: no files, no printing.

Nothing here imports JAX. `system.py` lists the forms that a model takes on its way to a solver.
"""
