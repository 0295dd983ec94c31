"""`python -m epijax.sweep`, which is the same as `epijax sweep`."""

from epijax.cli.main import main

if __name__ == "__main__":
    main("sweep")
