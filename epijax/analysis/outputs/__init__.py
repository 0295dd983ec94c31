"""The analyses that a user may ask for, such as `r0`: their variables and their computation."""
