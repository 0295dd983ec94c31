"""The spec: a TOML file or a dict that describes a model and what to do with it.

The package `schema` defines the tables and keys that may be written, and validates them without a
model. The package `resolve` then looks up the spec's names and files, and checks them against the
model.
"""
