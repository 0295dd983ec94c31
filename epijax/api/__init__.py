"""The public Python functions `run`, `simulate` and `analyse`."""
