"""Some ADMM iterations, where each datum sees a line of an image, as in sparse-angle CT.

MᵀM is then too full to factorize at each step, and too ill-conditioned for gradient steps. ADMM
factorizes once, and its solves are of the data's size.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from regcvx.accelerators.base import Start
from regcvx.accelerators.image import sees_lines
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.proposal import Proposal
from regcvx.solvers.admm.iteration import AdmmRun, Splitting
from regcvx.solvers.admm.settings import ADMM

# On CT, more iterations cost more than the pivots that they save. The second number is for a batch,
# which begins from the unperturbed problem's last iterate.
_ITERATIONS, _WARM_ITERATIONS = 170, 120
# The face shows soonest at a ρ near the slope of a difference over the size of x. The first number
# is the factor that measures best, and the second the range for ρ, in multiples of the usual one.
_STIFFNESS, _STIFFNESS_RANGE = 6.0, (0.4, 4.0)
_RELAXATION = 1.8  # about the largest that is reliably stable


def _stiffness(objective: Objective) -> float:
    """Return what multiplies ADMM's usual ρ. That is 1 if no difference has a penalty."""
    table, slopes, design = objective.table, objective.slopes, objective.design
    if not (penalized := ~(table.edges.unary | table.hard)).any():
        return 1.0
    slope = np.mean((slopes.upper - slopes.lower)[penalized]) / 2
    level = np.linalg.norm(objective.targets.y) / np.linalg.norm(design.matrix.sum(axis=1))
    wanted = np.nan_to_num(_STIFFNESS * slope / (level * design.curvature), nan=1.0)
    return float(np.clip(wanted, *_STIFFNESS_RANGE))


class SplittingStart(Start):
    batch = 16  # its dense solves run several times faster on a batch

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        edges = objective.table.edges
        return edges.only and not edges.unary.all() and sees_lines(objective)

    def prepare(self, objective: Objective) -> None:
        settings = ADMM(iterations=_ITERATIONS)
        self.splitting = Splitting(objective, settings, np.float32, _RELAXATION, self._stiffness)

    def _stiffness(self, objective: Objective) -> float:
        """Return ρ's factor. `tune` and Gibbs keep the usual ρ, and so one factorization."""
        return _stiffness(objective) if self._is_base(objective) else 1.0

    def _is_base(self, objective: Objective) -> bool:
        return self.base.reweighted_as(objective) is self.base

    @cached_property
    def _unperturbed(self) -> AdmmRun:
        return self.splitting.run(self.base, self.base.targets.y[None])

    def __call__(
        self, objective: Objective, data: Array, count: int, near: Array | None
    ) -> Sequence[Proposal | None]:
        if not self.splitting.is_direct(objective):  # the general start is then far faster
            return [None] * count
        shares = len(data) > 1 and self._is_base(objective)
        warm = (self._unperturbed, _WARM_ITERATIONS) if shares else None
        run = self.splitting.run(objective, objective.targets.whiten(data), warm)
        return [Proposal.of(*each) for each in zip(run.x, run.multipliers, run.signs, strict=True)]
