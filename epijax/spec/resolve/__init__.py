"""What a spec means: its names, values and files, resolved against its model.

A *spec* is the user's TOML file or dict. To *resolve* it is to look up every name, read every file
and parse every expression, all without JAX. The entry point is `setup.set_up`.
"""
