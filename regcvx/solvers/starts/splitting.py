"""Some ADMM iterations, for images and general rows that no other start suits.

They get nearer than the MAP estimate. That pays where its face is far from a draw's, as on an
image, and where each pivot needs a rank, as general rows do.
"""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.admm.iteration import Splitting
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.crossover import Guess
from regcvx.solvers.starts.base import Start

_ITERATIONS = 180  # on CT, more cost more than the pivots that they save
_RELAXATION = 1.8  # about the largest that is reliably stable
_FEW_ROWS = 20  # general rows, below which pivoting from the MAP estimate is cheaper


class SplittingStart(Start):
    batch = 8  # its dense solves run several times faster on a batch
    takes_slopes = True

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        table = objective.table
        if objective.function.auxiliaries:
            return False
        if table.edges.only:
            return (
                sum(side > 1 for side in objective.grid.shape) > 1 and not table.edges.unary.all()
            )
        return table.rows >= _FEW_ROWS and not (
            objective.function.curved or objective.function.opaque
        )

    def __init__(self, objective: Objective) -> None:
        dtype = np.float32 if objective.table.edges.only else np.float64
        self.splitting = Splitting(objective, ADMM(iterations=_ITERATIONS), dtype, _RELAXATION)

    def __call__(self, objective: Objective, data: Array, near: Array | None) -> list[Guess | None]:
        if near is not None:
            return [Guess(near)] * len(data)
        run = self.splitting.run(objective, objective.whiten(data))
        sound = np.isfinite(run.x).all(axis=1) & np.isfinite(run.multipliers).all(axis=1)
        found = zip(np.ravel(sound), run.x, run.signs, run.multipliers, strict=True)
        return [Guess(x, 0.0, signs, u) if ok else None for ok, x, signs, u in found]
