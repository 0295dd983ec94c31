"""Reading cells that name a day, a week, a month, a quarter or a year, for case files."""
