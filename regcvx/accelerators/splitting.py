"""Some ADMM iterations, where each datum sees a line of an image, as in sparse-angle CT.

MᵀM is then too full to factorize at each step, and too ill-conditioned for gradient steps. ADMM
factorizes once, and its solves are of the data's size.
"""

from collections.abc import Sequence

import numpy as np

from regcvx.accelerators.base import Start
from regcvx.accelerators.image import sees_lines
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.proposal import Proposal
from regcvx.solvers.admm.iteration import Splitting
from regcvx.solvers.admm.settings import ADMM

_ITERATIONS = 180  # on CT, more cost more than the pivots that they save
_RELAXATION = 1.8  # about the largest that is reliably stable


class SplittingStart(Start):
    batch = 8  # its dense solves run several times faster on a batch
    batched_from = 5000

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        edges = objective.table.edges
        return edges.only and not edges.unary.all() and sees_lines(objective)

    def prepare(self, objective: Objective) -> None:
        self.splitting = Splitting(objective, ADMM(iterations=_ITERATIONS), np.float32, _RELAXATION)

    def __call__(
        self, objective: Objective, data: Array, count: int, near: Array | None
    ) -> Sequence[Proposal | None]:
        if not self.splitting.is_direct(objective):  # the general start is then far faster
            return [None] * count
        run = self.splitting.run(objective, objective.targets.whiten(data))
        return [Proposal.of(*each) for each in zip(run.x, run.multipliers, run.signs, strict=True)]
