"""The source papers, reproduced: `python -m experiments`."""
