"""Bounded minimisation of many problems side by side. Mathematics only."""
