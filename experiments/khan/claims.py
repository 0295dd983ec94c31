"""Khan, Zarin, Hussain, Ahmad, Mohd and Yusuf (2021): the claims, and what is computed."""

from collections.abc import Iterator

from experiments.claim import Claim, Stores, number, same_optimum, trend

# The sensitivity indices of R0, as printed.
TABLE_3 = {
    "beta": "1.00000000",
    "b": "1.00000000",
    "gamma": "-0.1428571429",
    "d1": "-0.7142857142",
    "lam": "0.9062499999",
    "d2": "-0.8593749998",
    "mu": "-0.2965237119",
    "d3": "-0.8196721309",
    "eta": "-0.01639344262",
    "epsilon": "-0.05714285714",
}


def claims(stores: Stores) -> Iterator[Claim]:
    """Yield the sensitivities of R0, the bifurcation, the optimal control and the projection."""
    for name, printed in TABLE_3.items():
        found = stores["table3"].r0_sensitivity.sel(parameter=name)
        yield number(f"Table 3, {name} (inferred values)", printed, found, digits=9)
    found = stores["table1"].r0_sensitivity.sel(parameter="gamma")
    yield number("Table 3, gamma (Table 1's values)", TABLE_3["gamma"], found, digits=9)
    for what, data in (
        ("Table 1", stores["table1"]),
        ("b = 20, delta = 1", stores["bifurcation"].sel(delta=1)),
    ):
        backward = bool(data.backward_bifurcation.all())
        yield Claim(
            f"bifurcation at {what}", "forward", "backward" if backward else "forward", not backward
        )
    for beta in (0.5, 0.8):
        run = stores["control"].sel(beta=beta).integrate("time")
        yield trend(
            f"integral of I with control, beta = {beta}", "falls", [run.I_uncontrolled, run.I]
        )
    yield same_optimum(stores["control_adam"], stores["control"])
    if "province" in stores:
        fitted = stores["province"].active_fitted
        shape = f"peaks on {str(fitted.date[fitted.argmax('time')].values)[:10]}"
        growing = bool(fitted[-1] == fitted.max())
        yield Claim(
            "projection (a different set-up)",
            "keeps growing",
            "keeps growing" if growing else shape,
            growing,
        )
