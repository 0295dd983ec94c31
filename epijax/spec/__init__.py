"""From a TOML file or a dict to validated, frozen objects."""
