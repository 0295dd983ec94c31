"""Numerical tools that need no model: linear algebra, quartics, array shapes and jaxprs."""
