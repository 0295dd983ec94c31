"""Solvers for D^order y = f(t, y), with Caputo's derivative and an order for each run.

All but `Grunwald` work on the equivalent integral equation y(t) = y(0) + integral of
K(t - s) f(s, y(s)) ds, with the kernel K(u) = u^(order - 1) / Gamma(order).
"""
