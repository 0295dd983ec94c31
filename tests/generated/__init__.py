"""Random specs, held against an independent interpreter.

`generator` draws the specs, `reference` says what they mean, and `compare` judges what epijax makes
of them. `shrink` cuts a failing spec down. `python -m tests.generated` runs many.
"""
