"""The analyses that a spec may list: the variables that each gives, and how they are computed."""
