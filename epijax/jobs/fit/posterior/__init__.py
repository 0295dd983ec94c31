"""Draws from a fit's posterior, by Hamiltonian Monte Carlo."""
