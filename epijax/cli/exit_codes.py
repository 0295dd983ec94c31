"""The exit codes of the commands. A stop by signal N gives 128 + N."""

SUCCESS = 0
BROKEN = 1  # Something outside the input stopped the command, such as a full disk.
BAD_INPUT = 2  # The arguments, the spec or a file that it names were refused.
RUNS_FAILED = 3  # All runs were done, but some failed, as by diverging.
INCOMPLETE = 4  # The store of results lacks some runs or files, or is damaged.
