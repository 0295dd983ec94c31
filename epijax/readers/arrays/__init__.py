"""Reading files of values by strata, such as populations and contact matrices. See `read.py`."""
