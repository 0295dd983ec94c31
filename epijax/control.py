"""`python -m epijax.control`, which is the same as `epijax control`."""

from epijax.cli.main import main

if __name__ == "__main__":
    main("control")
