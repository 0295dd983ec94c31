"""Each limit that the manual gives on the size of a spec or a run, at its value."""
