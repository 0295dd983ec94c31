"""Draws from a fit's posterior, by Hamiltonian Monte Carlo. `posterior.py` is the entry point.

`modes.py` places the chains, `chains.py` tunes and judges them, and `hamiltonian.py` is the
compiled code that moves them. `bands.py` turns the draws into bands around the fitted series.
"""
