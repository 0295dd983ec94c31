"""Translating a model in SBML into the text of a spec, for `epijax import`.

`translate.py` runs the steps in order. Nothing outside this package knows of SBML.
"""
