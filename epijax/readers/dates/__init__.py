"""Cells that name a day, a week, a month or a quarter."""
