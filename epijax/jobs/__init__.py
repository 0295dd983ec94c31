"""From a spec to a plan of work: a sweep, a control problem or a fit.

A *spec* is the user's TOML file or dict. The entry point is `planning.plan_for`, and each of the
three kinds of *job* has a package here.
"""
