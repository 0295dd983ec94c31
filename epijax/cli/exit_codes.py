"""What the commands return. A stop by signal N gives 128 + N."""

SUCCESS = 0
BROKEN = 1
BAD_INPUT = 2
RUNS_FAILED = 3
INCOMPLETE = 4
