"""What a start hands to the finish."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.statement import Statement


@dataclass(frozen=True, eq=False)
class Proposal:
    """A point near the minimizer, its multipliers, and its face if the start knows one; or a batch.

    z and u are arrays, or `Enclosure`s if they are known to more than one double. A `final` one
    is as near as its method can come before rounding stops it.
    """

    z: Any
    u: Any
    signs: Array | None = None
    final: bool = False

    @property
    def finite(self) -> bool:
        """Return whether z and u are finite. A start that gives up leaves NaN."""
        return all(np.isfinite(Enclosure.of(each).middle).all() for each in (self.z, self.u))

    def __getitem__(self, k: int) -> "Proposal":
        """Return the k-th proposal of a batch."""
        return Proposal(self.z[k], self.u[k], None if self.signs is None else self.signs[k])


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
