"""The zarr store: laying it out, writing it safely, checking it and reading it."""
