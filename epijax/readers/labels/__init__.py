"""Matching a file's labels, such as age bands, with those of a stratum."""
