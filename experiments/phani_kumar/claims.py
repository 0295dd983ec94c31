"""Phani Kumar, Sivareddy and Srinivas (2020): their claims, beside what is computed."""

from collections.abc import Iterator

from experiments.claim import Claim, Stores, number, trend

# The endemic equilibrium, as printed.
ENDEMIC = {"S": "49.64806", "E": "7.382819", "I": "11.71451", "R": "431.2546"}


def claims(stores: Stores) -> Iterator[Claim]:
    """Yield the endemic equilibrium, its stability, and three trends in the final state."""
    point = stores["endemic"].isel(branch=0)
    for name, printed in ENDEMIC.items():
        yield number(f"endemic {name}", printed, point[f"{name}_endemic"])
    stable = bool(point.endemic_stable)
    yield Claim("the endemic point", "stable", "stable" if stable else "unstable", stable)
    yield trend("I with transmission", "rises", stores["transmission"].I_final)
    yield trend("I with treatment", "falls", stores["treatment"].I_final)
    yield trend("S with inhibition", "rises", stores["inhibition"].S_final)
