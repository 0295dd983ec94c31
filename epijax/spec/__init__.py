"""The spec: a TOML file or a dict that describes a model and what to do with it.

`schema` says what may be written, and validates it without a model. `resolve` says what it means.
"""
