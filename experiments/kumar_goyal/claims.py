"""Kumar and Goyal (2022) print no parameter values, so only their trends can be compared.

The defaults were chosen to show the last four claims, so those only check consistency.
"""

from collections.abc import Iterator

from experiments.claim import Claim, Stores, trend


def claims(stores: Stores) -> Iterator[Claim]:
    """Yield how R0 falls with each measure, and whether infection persists in four cases."""
    for measure in ("mask", "distancing", "vaccine", "quarantine"):
        yield trend(f"R0 with {measure}", "falls", stores[f"r0_{measure}"].r0)
    for psi, beta, printed in (
        (150, 0.1, "persists"),
        (5, 0.02, "persists"),
        (5, 0.1, "dies out"),
        (5, 0.3, "dies out"),
    ):
        level = float(stores["virus_load"].I_final.sel(psi=psi, beta=beta))
        agrees = (level > 1e-3) == (printed == "persists")
        yield Claim(
            f"load {psi}, masks {beta:.0%} (chosen defaults)",
            printed,
            f"I(300) = {level:.2g}",
            agrees,
        )
