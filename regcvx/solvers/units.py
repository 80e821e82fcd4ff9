"""The units in which the starts and the finish compare points, rows and multipliers."""

from dataclasses import dataclass

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.statement import Statement


@dataclass(frozen=True, eq=False)
class Units:
    """The units in which the Hessian's diagonal and the lengths of the rows are about 1.

    Attributes
    ----------
    scale, lengths
        For z, and for each entry of a sign vector: z × scale, t / length and u × length compare.
    """

    scale: Array
    lengths: Array

    @classmethod
    def of(cls, objective: Objective) -> "Units":
        statement, root = Statement.of(objective), max(objective.design.weights) ** 0.5

        def find() -> "Units":
            balls = np.full(len(objective.table.balls), np.mean(statement.scale**-2.0) ** 0.5)
            return cls(statement.scale * root, np.append(statement.lengths, balls) / root)

        return statement.remembered("units", root, find)
