"""The version of epijax, as stores record it and as `epijax --version` prints it."""


def installed_version() -> str:
    """Return the version in the installed package's metadata, which comes from pyproject.toml."""
    from importlib.metadata import version  # Slow to import, and `epijax --help` does without it.

    return version("epijax")
