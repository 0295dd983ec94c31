"""`python -m epijax`, which is the same as the `epijax` command."""

from epijax.cli.main import main

if __name__ == "__main__":
    main()
