"""Compiling, caching and batching, in one way for every job. Nothing here knows epidemiology.

A *kernel* is a JAX function that computes results for a *block*: a group of runs, side by side.
`batcher` cuts a job's runs into blocks, whose sizes `widths` chooses. `compiler` turns a kernel
into a program, which `cache` keeps on disk under a digest from `signature`.
"""
