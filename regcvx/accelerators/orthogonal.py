"""Denoising under orthogonal rows, as wavelets have: threshold the coefficients, and go back."""

import numpy as np

from regcvx.accelerators.base import Start
from regcvx.geometry.points import values_at
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import column_norms, single_entries
from regcvx.objective import Objective
from regcvx.proof.evidence.orthogonal import seem_orthogonal
from regcvx.proof.proposal import Proposal

_PASSES = 2  # the second removes what the rounding of the rows has left of their products


class OrthogonalStart(Start):
    small_up_to = 500

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        table = objective.table
        if (
            table.function.curved
            or table.size > table.n
            or not single_entries(objective.design.matrix)
        ):
            return False
        white = np.ptp(objective.design.diagonal) == 0 < objective.design.diagonal[0]
        return bool(white and seem_orthogonal(table.matrix))

    def prepare(self, objective: Objective) -> None:
        self.squares = column_norms(objective.table.matrix.T) ** 2

    def __call__(
        self, objective: Objective, data: Array, count: int, near: Array | None
    ) -> Proposal:
        table, mass = objective.table, objective.design.diagonal[0]
        x = objective.targets.whiten(data[:count]) @ objective.design.matrix / mass
        u = np.zeros((count, table.rows))
        for _ in range(_PASSES):
            unclipped = u + mass * values_at(table, x) / self.squares
            last, u = u, np.clip(unclipped, objective.slopes.lower, objective.slopes.upper)
            x = x - (u - last) @ table.matrix / mass
        return Proposal.of(x, u, np.sign(unclipped - u).astype(np.int8))
