"""Which solver made each draw. Files hold the numbers of these names."""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.claim import Claim

USED = ("", "clarabel", "osqp", "active-set", "matrix-free")  # "" is none of them, or unknown


def number_of(solver: str) -> int:
    """Return the place of a solver's name in `USED`, which is 0 for any other text."""
    return USED.index(solver) if solver in USED else 0


def solvers_of(objective: Objective, asked: str, claim: Claim) -> Array:
    """Return the number of the solver that made each row, in a run that `asked` for this one."""
    if asked in ("auto", "active-set"):
        asked = "clarabel" if objective.function.opaque else "active-set"
    return np.where(claim.from_products, number_of("matrix-free"), number_of(asked)).astype(np.int8)


def with_used(settings: dict[str, object], numbers: Array) -> dict[str, object]:
    """Return the settings, with the solvers that were `used` if they aren't those asked for."""
    names = [USED[number] for number in np.unique(numbers) if number]
    others = set(names) - set(str(settings["solver"]).split(" and "))
    kept = {name: value for name, value in settings.items() if name != "used"}
    return kept | ({"used": " and ".join(names)} if others else {})
