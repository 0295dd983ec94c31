"""Checks on a few trial runs, which warn before a job starts."""
