"""Matching a file's labels with those of a stratum, which is a model's dimension such as age."""
