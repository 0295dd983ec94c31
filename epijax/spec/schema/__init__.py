"""What may be written in a spec: its tables and keys, validated without a model.

A *spec* is the user's TOML file or dict. Each of its tables is a pydantic model, and `spec.Spec` is
the whole.
"""
