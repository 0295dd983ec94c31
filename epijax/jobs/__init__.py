"""From a spec to a plan of work: a sweep, a control problem or a fit."""
