"""Almeida's fractional model of quarantine: its claims, beside what is computed.

The paper prints no order, horizon or initial state, so those in the specs are chosen.
"""

from collections.abc import Iterator

from experiments.claim import Claim, Stores, same_optimum, trend


def claims(stores: Stores) -> Iterator[Claim]:
    """Yield the effect of quarantine, and the best constant control at each cost `omega`."""
    yield trend("quarantine with u", "falls", stores["orders"].Q_integral.sel(order=0.9))
    best = stores["optimum"]
    light, heavy = (float(best.u.sel(omega=omega)) for omega in (1, 10))
    yield Claim(
        "optimal u from omega = 1 to 10", "falls", f"{light:g}, then {heavy:g}", heavy < light
    )
    # The objective is omega at u = 1 and does not depend on omega at u = 0.
    switch = float(best.objective.sel(omega=10))
    yield Claim("omega at which u drops from 1 to 0", "not printed", f"{switch:.5f}", None)
    yield same_optimum(stores["optimum_adam"], best)
