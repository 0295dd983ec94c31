"""Numerical tools that know no epidemiology: linear algebra, quartics and array shapes."""
