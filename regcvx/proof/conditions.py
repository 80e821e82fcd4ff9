"""The residuals that a proposal leaves in the optimality conditions of a face."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.curved import Curved
from regcvx.proof.enclosure import Enclosure, joined, select, total
from regcvx.proof.proposal import Proposal
from regcvx.proof.statement import Statement


@dataclass(frozen=True, eq=False)
class Conditions:
    """The optimality conditions, evaluated at a proposal with every rounding error enclosed.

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
    operator_error
        The norm of a further error in that gradient, where it comes from an operator's products.
    """

    values: Enclosure
    u: Enclosure
    slack: Array
    residual: Enclosure
    curved: Curved | None
    operator_error: float

    def problem(self, k: int) -> "Conditions":
        """Return the conditions at the k-th proposal of a batch."""
        if len(self.slack) == 1:
            return self
        values, u, residual = (each.problem(k) for each in (self.values, self.u, self.residual))
        curved = self.curved and self.curved.problem(k)
        return Conditions(values, u, self.slack[k : k + 1], residual, curved, self.operator_error)


def conditions(objective: Objective, data: Array, proposal: Proposal) -> Conditions:
    """Evaluate the rows, and the gradient of the Lagrangian, at a proposal on its face.

    The gradient is Aᵀ P (A z − b) + cost + Kᵀu, with each number as the user gave it.
    """
    statement, table = Statement.of(objective), objective.table
    depth, z, signs = proposal.depth, proposal.z.centre(), proposal.signs
    values = total(depth, (statement.forward, z), (-1.0, statement.offset(depth)))
    factors = statement.factors
    if objective.strength != 1:
        factors = total(depth + 1, (objective.strength, factors))
    u, slack = _admissible(objective, signs, proposal.u.centre(), factors, depth)
    terms: list[Any] = (
        [(objective.strength, statement.cost(depth))] if table.given.costs.nnz else []
    )
    curved = None
    if table.function.curved:
        curved = Curved(objective, signs, z, values, factors, depth)
        u, slack = curved.admissible(u, slack)
        values, terms = joined(values, *curved.gaps), terms + curved.pressures(u)
    misfits, error = statement.misfit_gradient(objective, data, z, depth)
    residual = total(depth, (statement.backward, u), *terms, *misfits)
    return Conditions(values, u, slack, residual, curved, error)


def _admissible(
    objective: Objective, signs: Array, u: Enclosure, factors: Enclosure, depth: int
) -> tuple[Enclosure, Array]:
    """Return multipliers that are proved to lie in their intervals, and each one's slack.

    An inactive row gets its slope. An active row's multiplier that isn't proved to be inside its
    interval is replaced by the nearer end.
    """
    table = objective.table
    active = signs == 0
    rising = np.where(active, u.middle > objective.slopes.halfway, signs > 0)
    slope = np.where(rising, table.given.upper, table.given.lower)
    free = np.isinf(slope)
    end = total(depth, (np.where(free, 0.0, slope), factors))
    to_end = total(depth, (1.0, end), (-1.0, u)).least(2.0 * rising - 1)
    # The other end is at least half of the interval away, less rounding.
    slack = np.where(
        free, np.inf, np.clip(to_end, 0.0, (objective.slopes.upper - objective.slopes.lower) / 4)
    )
    return select(active & (slack > 0), u, end), slack
