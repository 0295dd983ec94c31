"""Files of values by strata, such as populations and contact matrices."""
