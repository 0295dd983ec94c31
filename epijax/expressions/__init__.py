"""Arithmetic that users write as text: parsing it, matching its strata, and evaluating it."""
