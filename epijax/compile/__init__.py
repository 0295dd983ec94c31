"""Kernels: built, told apart, cached and escalated in one way for every job. No epidemiology."""
