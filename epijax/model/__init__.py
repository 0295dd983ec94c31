"""Models and the values they run with. Mathematics only: no files, no printing.

Nothing here imports JAX. `system.py` lists the classes that a model passes through on its way to a
solver.
"""
