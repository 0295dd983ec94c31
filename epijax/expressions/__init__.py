"""Arithmetic that users write as text: parsing it, matching its strata, and evaluating it.

*Strata* are ways to divide the population, such as age, and are the axes of arrays. Text becomes an
`Expression` (parsed), which becomes a `Formula` (strata matched, ready to evaluate). Both are
inspected through the methods of `postfix.Postfix`, and new formulas are built with `Formula.call`.
The postfix `program` that they hold is private to this package.
"""
