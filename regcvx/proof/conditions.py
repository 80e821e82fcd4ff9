"""By how much a witness misses the optimality conditions of a face."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.curved import Curved
from regcvx.proof.enclosure import Enclosure, joined, select, total
from regcvx.proof.statement import Statement, precisions


@dataclass(frozen=True, eq=False)
class Witness:
    """A solver's account of the minimizer, a row for each problem. None of it is trusted.

    It is a point, and a multiplier for each entry of a sign vector.
    """

    z: Enclosure
    u: Enclosure

    @property
    def depth(self) -> int:
        return max(self.z.limbs, 2)


@dataclass(frozen=True, eq=False)
class Conditions:
    """The witness, judged.

    Attributes
    ----------
    values
        Each row's t. Those of the active rows should be 0.
    u
        The multipliers, forced into the subdifferential: off its kink, a row has its slope.
    slack
        How far each active row's multiplier may move, at least, and stay there.
    residual
        The gradient of the Lagrangian, which should be 0.
    """

    values: Enclosure
    u: Enclosure
    slack: Array
    residual: Enclosure
    curved: Curved | None


def conditions(objective: Objective, data: Array, signs: Array, witness: Witness) -> Conditions:
    statement, table = Statement.of(objective), objective.table
    depth, z = witness.depth, witness.z.centre()
    values = total(depth, (statement.forward, z), (-1.0, statement.offset(depth)))
    factors = statement.factors
    if objective.strength != 1:
        factors = total(depth + 1, (objective.strength, factors))
    u, slack = _admissible(objective, signs, witness.u.centre(), factors, depth)
    terms: list[Any] = (
        [(objective.strength, statement.cost(depth))] if table.given.costs.nnz else []
    )
    curved = None
    if table.function.curved:
        curved = Curved(objective, signs[0], z, values, factors, depth)
        u, slack = curved.admissible(u, slack)
        values, terms = joined(values, *curved.gaps), terms + curved.pressures(u)
    start = 0
    for (factor, alone), misfit in zip(precisions(objective), statement.misfits, strict=True):
        own, start = data[:, start : start + len(misfit.least)], start + len(misfit.least)
        weighted = total(depth, (misfit.forward, z), (-1.0, own))
        weighted = weighted if alone else misfit.weighted(depth, weighted)
        weighted = weighted if factor == 1 else total(depth, (factor, weighted))
        terms.append((misfit.backward, weighted.rounded() if z.limbs == 1 else weighted))
    residual = total(depth, (statement.backward, u), *terms)
    return Conditions(values, u, slack, residual, curved)


def _admissible(
    objective: Objective, signs: Array, u: Enclosure, factors: Enclosure, depth: int
) -> tuple[Enclosure, Array]:
    """A multiplier that isn't proved inside its interval is replaced by the nearer end."""
    table = objective.table
    active = signs == 0
    rising = np.where(active, u.middle > objective.slopes.halfway, signs > 0)
    slope = np.where(rising, table.given.upper, table.given.lower)
    free = np.isinf(slope)
    end = total(depth, (np.where(free, 0.0, slope), factors))
    room = total(depth, (1.0, end), (-1.0, u)).least(2.0 * rising - 1)
    # The other end is at least half of the interval away, less rounding.
    slack = np.where(
        free, np.inf, np.clip(room, 0.0, (objective.slopes.upper - objective.slopes.lower) / 4)
    )
    return select(active & (slack > 0), u, end), slack
