"""Ordinary differential equations: explicit and stiff solvers with adaptive steps."""
