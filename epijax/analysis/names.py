"""The analyses that a spec can list. Apart, so that checking a spec loads no solver."""

ANALYSES = ("r0", "r0_sensitivity", "dfe", "endemic", "bifurcation")
