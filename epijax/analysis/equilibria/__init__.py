"""The disease-free state and the endemic equilibria."""
