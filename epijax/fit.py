"""`python -m epijax.fit`, which is the same as `epijax fit`."""

from epijax.cli.main import main

if __name__ == "__main__":
    main("fit")
