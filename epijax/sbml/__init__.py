"""Translating a model in SBML into the text of a spec, for `epijax import`.

A *spec* is epijax's own description of a model, in TOML. `translate.py` runs the steps in order.
Nothing outside this package knows of SBML.
"""
